"""What a net may hold unused with no bearing on the verdict. Whatever is not listed here could hide a violation."""

import re

# These act only through the elements that refer to them, so only the entries that were looked up are accounted for.
CHARACTERISTIC_TABLES = ("trafo_characteristic_table", "shunt_characteristic_table", "q_capability_curve_table")

_ENTRIES = {
    "results": r"res_.* converged OPF_converged pf_converged output_writer",
    "about the net itself": r"name description sn_mva std_types",
    "drawings": r".*_geodata",
    "views of elements that are read anyway": r"group substation measurement",
    "characteristics": r"characteristic q_capability_characteristic \w+_characteristic_spline",
}
_COLUMNS = {
    "names and text": r"""
        \w+\.(name|type|std_type|description|comment|equipment|sernum|substat|substation|subnet|voltLvl|origin_class)
        \w+\.(\w+_name|\w+_id|\w+_idx|uuid|pf_converged)
    """,
    "drawings": r"\w+\.(geo|coords)",
    "short-circuit data": r"""
        ext_grid\.(s_sc_m(in|ax)_mva|rx_m(in|ax))
        gen\.(vn_kv|xdss_pu|rdss_ohm|rdss_pu|cos_phi|pg_percent|power_station_trafo)
        \w*sgen\.(k|rx|current_source|generator_type|max_ik_ka|kappa|lrc_pu)
        motor\.(cos_phi_n|efficiency_n_percent|lrc_pu|vn_kv|rx)
        line\.endtemp_degree
        trafo\.(pt_percent|oltc|power_station_unit)
    """,
    "zero-sequence data": r"""
        ext_grid\.(r0x0|x0x)_m(in|ax)
        line\.[rxcg]0_\w+_per_km
        trafo(3w)?\.(vkr?0_\w+|mag0_\w+|si0_hv_partial|vector_group|[rx]n_ohm)
        impedance\.\w+0_pu
    """,
    "nameplate data of loads, and energy": r"""
        (load|asymmetric_\w+)\.(sn(_[abc])?_mva|cos_phi)
        storage\.(soc_percent|m(in|ax)_e_mwh)
    """,
    "ranges in which only an optimisation or a controller would move": r"""
        load\.m(in|ax)_(p_mw|q_mvar)
        shunt\.max_step
        trafo(3w)?\.(tap_set_vm_pu|vm_set_pu)
    """,
    "what counts only with a flag or an option, which is accounted for": r"""
        \w+\.(id_characteristic_table|id_q_capability_characteristic|curve_style|vkr?_\w*percent_characteristic)
        line\.(alpha|temperature_degree_celsius|tdpf|wind_\w+|air_temperature_\w+|solar_\w+|conductor_outer_diameter_m)
        line\.(emissivity|r_theta_kelvin_per_mw|mc_joule_per_m_k)
    """,
    "costs": r"(poly|pwl)_cost\..*",
    "how pandapower solves": r"""
        user_pf_options\.(algorithm|init\w*|max_iteration|tolerance_\w+|numba|lightsim2grid|use_umfpack|permc_spec)
        user_pf_options\.(recycle|v_debug|only_v_results|check_connectivity|delta|delta_q|copy_constraints_to_ppc)
        user_pf_options\.(run_control|tdpf_delay_s|tdpf_update_r_theta)
    """,
}
_PATTERN = re.compile("|".join(" ".join([*_ENTRIES.values(), *_COLUMNS.values(), *CHARACTERISTIC_TABLES]).split()))


def is_harmless(name: str) -> bool:
    """`name` is an entry of the net, or a table and a column as in "line.type"."""
    return bool(_PATTERN.fullmatch(name))
