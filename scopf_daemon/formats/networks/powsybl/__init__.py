"""CGMES, UCTE and XIIDM, read by pypowsybl. Its tables are in kV, MW, ohm and siemens."""

from collections.abc import Sequence

from scopf_daemon.formats.files import File
from scopf_daemon.formats.networks.powsybl.branches import add_branches
from scopf_daemon.formats.networks.powsybl.breakers import warn_of_shared_breakers
from scopf_daemon.formats.networks.powsybl.cgmes import CgmesModel
from scopf_daemon.formats.networks.powsybl.injections import add_injections
from scopf_daemon.formats.networks.powsybl.inventory import account_for_document
from scopf_daemon.formats.networks.powsybl.loading import load_model, model_parts
from scopf_daemon.formats.networks.powsybl.messages import account_for_import
from scopf_daemon.formats.networks.powsybl.model import Model
from scopf_daemon.grid.network import Network


def parse_powsybl(files: Sequence[File]) -> Network:
    name = files[0].name if len(files) == 1 else files[0].name.rpartition("/")[0] or files[0].name
    parts = model_parts(files, name)
    cgmes = CgmesModel(parts, name) if parts[0].suffix == ".xml" else None
    source, report = load_model(parts, name)
    model = Model(source, name, is_cgmes=cgmes is not None)
    add_branches(model)
    add_injections(model)
    warn_of_shared_breakers(model)
    account_for_import(model.draft.account, report, parts)
    account_for_document(model)
    if cgmes:
        cgmes.account_for(model)
    return model.network()
