# promtool test rules deploy/prometheus/rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a breach names its contingency, limit, size and step
    interval: 1m
    input_series:
      - series: 'scopf_alerts_firing{job="scopf",instance="a",alert="recommended_breach",level="critical"}'
        values: 0 1 1 0
      - series: 'scopf_worst_alert_info{job="scopf",instance="a",alert="recommended_breach",contingency="branch:5",contingency_name="A to B",limit="flow:7",limit_name="flow on B to C",unit="% of rating"}'
        values: _ 1 1 stale
      - series: 'scopf_worst_alert_size{job="scopf",instance="a",alert="recommended_breach"}'
        values: 0 12.5 12.5 0
      - series: 'scopf_worst_alert_step_timestamp_seconds{job="scopf",instance="a",alert="recommended_breach"}'
        values: 0 1783253700 1783253700 0
      - series: 'scopf_worst_alert_sentence_info{job="scopf",instance="a",alert="recommended_breach",sentence="Critical: Line B to C would carry 135 MVA, 113% of its rating, after the loss of A to B"}'
        values: _ 1 1 stale
      - series: 'scopf_alerts_firing{job="scopf",instance="a",alert="recommended_breach",level="warning"}'
        values: 0 2 2 0
    alert_rule_test:
      - {eval_time: 0m, alertname: ScopfRecommendedBreach}
      - eval_time: 2m
        alertname: ScopfRecommendedBreach
        exp_alerts:
          - exp_labels: {job: scopf, alert: recommended_breach, level: critical, severity: critical}
            exp_annotations:
              summary: "Critical: Line B to C would carry 135 MVA, 113% of its rating, after the loss of A to B"
              description: "flow on B to C (flow:7), without A to B (branch:5): expected violation of 12.5 % of rating, in the step of 2026-07-05 12:15:00 +0000 UTC"
              runbook: "docs/runbook.md#scopfrecommendedbreach"
      - {eval_time: 3m, alertname: ScopfRecommendedBreach}

  - name: a breach of the collapse budget gives its probability
    interval: 1m
    input_series:
      - series: 'scopf_alerts_firing{job="scopf",instance="a",alert="recommended_breach",level="critical"}'
        values: 0 1 1 0
      - series: 'scopf_worst_alert_info{job="scopf",instance="a",alert="recommended_breach",contingency="branch:5",contingency_name="A to B",limit="collapse",limit_name="voltage collapse",unit="%"}'
        values: _ 1 1 stale
      - series: 'scopf_worst_alert_size{job="scopf",instance="a",alert="recommended_breach"}'
        values: 0 4.5 4.5 0
      - series: 'scopf_worst_alert_step_timestamp_seconds{job="scopf",instance="a",alert="recommended_breach"}'
        values: 0 1783253700 1783253700 0
      - series: 'scopf_worst_alert_sentence_info{job="scopf",instance="a",alert="recommended_breach",sentence="Critical: The voltage would collapse with a probability of 4.5% after the loss of A to B"}'
        values: _ 1 1 stale
      - series: 'scopf_alerts_firing{job="scopf",instance="a",alert="recommended_breach",level="warning"}'
        values: 0 2 2 0
    alert_rule_test:
      - eval_time: 2m
        alertname: ScopfRecommendedBreach
        exp_alerts:
          - exp_labels: {job: scopf, alert: recommended_breach, level: critical, severity: critical}
            exp_annotations:
              summary: "Critical: The voltage would collapse with a probability of 4.5% after the loss of A to B"
              description: "voltage collapse (collapse), without A to B (branch:5): probability of 4.5 %, in the step of 2026-07-05 12:15:00 +0000 UTC"
              runbook: "docs/runbook.md#scopfrecommendedbreach"

  - name: a run that is superseded for a moment is no alert, but one that stays so is
    interval: 1m
    input_series:
      - series: 'scopf_run_superseded{job="scopf",instance="a"}'
        values: 1 1 0 1x12
    alert_rule_test:
      - {eval_time: 11m, alertname: ScopfAlwaysSuperseded}
      - eval_time: 14m
        alertname: ScopfAlwaysSuperseded
        exp_alerts:
          - exp_labels: {job: scopf, severity: critical}
            exp_annotations:
              summary: The grid is reported anew faster than it can be assessed, so the risk is unknown
              runbook: "docs/runbook.md#scopfalwayssuperseded"

  - name: a doubt names its cause
    interval: 1m
    input_series:
      - series: 'scopf_alerts{job="scopf",instance="a",alert="doubtful_inputs",state="firing"}'
        values: 0 1 1 0
      - series: 'scopf_doubts{job="scopf",instance="a",cause="refused_snapshot"}'
        values: 0 1 1 0
      - series: 'scopf_doubts{job="scopf",instance="a",cause="imbalance"}'
        values: 0 0 0 0
    alert_rule_test:
      - eval_time: 2m
        alertname: ScopfDoubtfulInputs
        exp_alerts:
          - exp_labels: {job: scopf, alert: doubtful_inputs, severity: critical}
            exp_annotations:
              summary: The inputs may not show the grid as it is, so no verdict can be trusted
              description: "refused_snapshot (GET /api/v1/doubts has the details)"
              runbook: "docs/runbook.md#scopfdoubtfulinputs"
      - {eval_time: 3m, alertname: ScopfDoubtfulInputs}

  - name: a warning of the intact grid does not call as a critical breach does
    interval: 1m
    input_series:
      - series: 'scopf_alerts_firing{job="scopf",instance="a",alert="standing_breach",level="warning"}'
        values: 0 1 1 0
      - series: 'scopf_worst_alert_info{job="scopf",instance="a",alert="standing_breach",contingency="base",limit="vmax:3",limit_name="upper voltage at Town",unit="% of nominal"}'
        values: _ 1 1 stale
      - series: 'scopf_worst_alert_size{job="scopf",instance="a",alert="standing_breach"}'
        values: 0 0.2 0.2 0
      - series: 'scopf_worst_alert_step_timestamp_seconds{job="scopf",instance="a",alert="standing_breach"}'
        values: 0 1783253700 1783253700 0
      - series: 'scopf_worst_alert_sentence_info{job="scopf",instance="a",alert="standing_breach",sentence="Warning: Bus Town is at 253.5 kV, above its upper limit of 253 kV, in the intact grid"}'
        values: _ 1 1 stale
    alert_rule_test:
      - {eval_time: 0m, alertname: ScopfStandingBreach}
      - eval_time: 2m
        alertname: ScopfStandingBreach
        exp_alerts:
          - exp_labels: {job: scopf, alert: standing_breach, level: warning, severity: warning}
            exp_annotations:
              summary: "Warning: Bus Town is at 253.5 kV, above its upper limit of 253 kV, in the intact grid"
              description: "upper voltage at Town (vmax:3), intact grid: expected violation of 0.2 % of nominal, in the step of 2026-07-05 12:15:00 +0000 UTC"
              runbook: "docs/runbook.md#scopfstandingbreach"
      - {eval_time: 3m, alertname: ScopfStandingBreach}

  - name: an outage with no solution
    interval: 1m
    input_series:
      - series: 'scopf_alerts{job="scopf",instance="a",alert="diverged_contingency",state="firing"}'
        values: 0 1 1 0
      - series: 'scopf_worst_alert_info{job="scopf",instance="a",alert="diverged_contingency",contingency="gen:2",contingency_name="South"}'
        values: _ 1 1 stale
      - series: 'scopf_worst_alert_size{job="scopf",instance="a",alert="diverged_contingency"}'
        values: 0 0 0 0
      - series: 'scopf_worst_alert_step_timestamp_seconds{job="scopf",instance="a",alert="diverged_contingency"}'
        values: 0 1783253700 1783253700 0
      - series: 'scopf_worst_alert_sentence_info{job="scopf",instance="a",alert="diverged_contingency",sentence="Critical: The power flow has no solution after the loss of South"}'
        values: _ 1 1 stale
    alert_rule_test:
      - {eval_time: 0m, alertname: ScopfDivergedContingency}
      - eval_time: 2m
        alertname: ScopfDivergedContingency
        exp_alerts:
          - exp_labels: {job: scopf, alert: diverged_contingency, severity: critical}
            exp_annotations:
              summary: "Critical: The power flow has no solution after the loss of South"
              description: "without South (gen:2), in the step of 2026-07-05 12:15:00 +0000 UTC"
              runbook: "docs/runbook.md#scopfdivergedcontingency"
      - {eval_time: 3m, alertname: ScopfDivergedContingency}

  - name: a failed step
    interval: 1m
    input_series:
      - series: 'scopf_alerts{job="scopf",instance="a",alert="unevaluated_contingencies",state="firing"}'
        values: 0 1 1 0
      - series: 'scopf_worst_alert_info{job="scopf",instance="a",alert="unevaluated_contingencies",unit="contingencies"}'
        values: _ 1 1 stale
      - series: 'scopf_worst_alert_size{job="scopf",instance="a",alert="unevaluated_contingencies"}'
        values: 0 186 186 0
      - series: 'scopf_worst_alert_step_timestamp_seconds{job="scopf",instance="a",alert="unevaluated_contingencies"}'
        values: 0 1783253700 1783253700 0
    alert_rule_test:
      - {eval_time: 0m, alertname: ScopfUnevaluatedContingencies}
      - eval_time: 2m
        alertname: ScopfUnevaluatedContingencies
        exp_alerts:
          - exp_labels: {job: scopf, alert: unevaluated_contingencies, severity: critical}
            exp_annotations:
              summary: "Contingencies were not evaluated, so the risk is unknown"
              description: "186 contingencies, in the step of 2026-07-05 12:15:00 +0000 UTC"
              runbook: "docs/runbook.md#scopfunevaluatedcontingencies"
      - {eval_time: 3m, alertname: ScopfUnevaluatedContingencies}

  - name: shed load
    interval: 1m
    input_series:
      - series: 'scopf_alerts{job="scopf",instance="a",alert="shed_load",state="firing"}'
        values: 0 1 1 0
      - series: 'scopf_worst_alert_info{job="scopf",instance="a",alert="shed_load",limit_name="Town",unit="MW"}'
        values: _ 1 1 stale
      - series: 'scopf_worst_alert_size{job="scopf",instance="a",alert="shed_load"}'
        values: 0 30 30 0
      - series: 'scopf_worst_alert_step_timestamp_seconds{job="scopf",instance="a",alert="shed_load"}'
        values: 0 1783253700 1783253700 0
    alert_rule_test:
      - {eval_time: 0m, alertname: ScopfShedLoad}
      - eval_time: 2m
        alertname: ScopfShedLoad
        exp_alerts:
          - exp_labels: {job: scopf, alert: shed_load, severity: critical}
            exp_annotations:
              summary: "Critical: the recommended plan sheds load"
              description: "Town: 30 MW, in the step of 2026-07-05 12:15:00 +0000 UTC"
              runbook: "docs/runbook.md#scopfshedload"
      - {eval_time: 3m, alertname: ScopfShedLoad}

  - name: stale forecasts
    interval: 1m
    input_series:
      - series: 'scopf_alerts{job="scopf",instance="a",alert="stale_forecasts",state="firing"}'
        values: 0 1 1 0
      - series: 'scopf_worst_alert_info{job="scopf",instance="a",alert="stale_forecasts",unit="series"}'
        values: _ 1 1 stale
      - series: 'scopf_worst_alert_size{job="scopf",instance="a",alert="stale_forecasts"}'
        values: 0 3 3 0
      - series: 'scopf_worst_alert_step_timestamp_seconds{job="scopf",instance="a",alert="stale_forecasts"}'
        values: 0 1783253700 1783253700 0
    alert_rule_test:
      - {eval_time: 0m, alertname: ScopfStaleForecasts}
      - eval_time: 2m
        alertname: ScopfStaleForecasts
        exp_alerts:
          - exp_labels: {job: scopf, alert: stale_forecasts, severity: warning}
            exp_annotations:
              summary: "Series are stale, missing or unknown"
              description: "3 series, in the step of 2026-07-05 12:15:00 +0000 UTC"
              runbook: "docs/runbook.md#scopfstaleforecasts"
      - {eval_time: 3m, alertname: ScopfStaleForecasts}

  - name: a missed deadline
    interval: 1m
    input_series:
      - series: 'scopf_alerts{job="scopf",instance="a",alert="missed_deadline",state="firing"}'
        values: 0 1 1 0
      - series: 'scopf_worst_alert_info{job="scopf",instance="a",alert="missed_deadline",unit="s"}'
        values: _ 1 1 stale
      - series: 'scopf_worst_alert_size{job="scopf",instance="a",alert="missed_deadline"}'
        values: 0 720 720 0
      - series: 'scopf_worst_alert_step_timestamp_seconds{job="scopf",instance="a",alert="missed_deadline"}'
        values: 0 1783253700 1783253700 0
    alert_rule_test:
      - {eval_time: 0m, alertname: ScopfMissedDeadline}
      - eval_time: 2m
        alertname: ScopfMissedDeadline
        exp_alerts:
          - exp_labels: {job: scopf, alert: missed_deadline, severity: warning}
            exp_annotations:
              summary: "A cycle was cut short by its deadline"
              description: "720 s, in the step of 2026-07-05 12:15:00 +0000 UTC"
              runbook: "docs/runbook.md#scopfmisseddeadline"
      - {eval_time: 3m, alertname: ScopfMissedDeadline}

  - name: poor calibration
    interval: 1m
    input_series:
      - series: 'scopf_alerts{job="scopf",instance="a",alert="poor_calibration",state="firing"}'
        values: 0 1 1 0
      - series: 'scopf_worst_alert_info{job="scopf",instance="a",alert="poor_calibration",unit="times"}'
        values: _ 1 1 stale
      - series: 'scopf_worst_alert_size{job="scopf",instance="a",alert="poor_calibration"}'
        values: 0 2.5 2.5 0
    alert_rule_test:
      - {eval_time: 0m, alertname: ScopfPoorCalibration}
      - eval_time: 2m
        alertname: ScopfPoorCalibration
        exp_alerts:
          - exp_labels: {job: scopf, alert: poor_calibration, severity: warning}
            exp_annotations:
              summary: "Forecast errors are larger than predicted, so risks are understated"
              description: "2.5 times"
              runbook: "docs/runbook.md#scopfpoorcalibration"
      - {eval_time: 3m, alertname: ScopfPoorCalibration}

  - name: an acknowledged pair stays quiet
    interval: 1m
    input_series:
      - series: 'scopf_alerts_firing{job="scopf",instance="a",alert="recommended_breach",level="critical"}'
        values: 0x5
      - series: 'scopf_alerts{job="scopf",instance="a",alert="recommended_breach",state="acknowledged"}'
        values: 3x5
    alert_rule_test:
      - {eval_time: 5m, alertname: ScopfRecommendedBreach}

  - name: a daemon that dies does not resolve its alerts
    interval: 1m
    input_series:
      - series: 'up{job="scopf",instance="a"}'
        values: 1 1 0x120
      - series: 'scopf_alerts{job="scopf",instance="a",alert="shed_load",state="firing"}'
        values: 1 1 stale
      - series: 'scopf_alerts_firing{job="scopf",instance="a",alert="standing_breach",level="critical"}'
        values: 1 1 stale
    alert_rule_test:
      - eval_time: 2h
        alertname: ScopfStandingBreach
        exp_alerts:
          - exp_labels: {job: scopf, alert: standing_breach, level: critical, severity: critical}
            exp_annotations:
              summary: "The daemon does not answer; this alert was firing when it last did"
              description: "The daemon does not answer; this alert was firing when it last did"
              runbook: "docs/runbook.md#scopfstandingbreach"
      - eval_time: 2h
        alertname: ScopfShedLoad
        exp_alerts:
          - exp_labels: {job: scopf, alert: shed_load, severity: critical}
            exp_annotations:
              summary: "Critical: the recommended plan sheds load"
              description: "The daemon does not answer; this alert was firing when it last did"
              runbook: "docs/runbook.md#scopfshedload"
      - eval_time: 2h
        alertname: ScopfSilentDaemon
        exp_alerts:
          - exp_labels: {job: scopf, severity: critical}
            exp_annotations:
              summary: "No daemon has finished a cycle lately, so the risk is unknown"
              runbook: "docs/runbook.md#scopfsilentdaemon"

  - name: a daemon that answers but has stopped its cycles, beside one that stands by
    interval: 1m
    input_series:
      - series: 'up{job="scopf",instance="a"}'
        values: 1x20
      - series: 'up{job="scopf",instance="b"}'
        values: 1x20
      - series: 'scopf_last_success_timestamp_seconds{job="scopf",instance="a"}'
        values: 0x20
      - series: 'scopf_run_lifetime_seconds{job="scopf",instance="a"}'
        values: 600x20
    alert_rule_test:
      - {eval_time: 9m, alertname: ScopfSilentDaemon}
      - eval_time: 12m
        alertname: ScopfSilentDaemon
        exp_alerts:
          - exp_labels: {job: scopf, severity: critical}
            exp_annotations:
              summary: "No daemon has finished a cycle lately, so the risk is unknown"
              runbook: "docs/runbook.md#scopfsilentdaemon"

  - name: no daemon is scraped at all
    interval: 1m
    input_series:
      - series: 'up{job="node",instance="a"}'
        values: 1x5
    alert_rule_test:
      - eval_time: 3m
        alertname: ScopfSilentDaemon
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No daemon has finished a cycle lately, so the risk is unknown"
              runbook: "docs/runbook.md#scopfsilentdaemon"

  - name: the store is away for more than a moment
    interval: 1m
    input_series:
      - series: 'scopf_store_up{job="scopf",instance="a"}'
        values: 1 0 1 0 0 0
    alert_rule_test:
      - {eval_time: 1m, alertname: ScopfStoreUnavailable}
      - eval_time: 5m
        alertname: ScopfStoreUnavailable
        exp_alerts:
          - exp_labels: {job: scopf, severity: critical}
            exp_annotations:
              summary: "Nothing can be stored, and forecasts are refused"
              runbook: "docs/runbook.md#scopfstoreunavailable"

  - name: a refused batch
    interval: 1m
    input_series:
      - series: 'scopf_alerts{job="scopf",instance="a",alert="refused_inputs",state="firing"}'
        values: 0 0 1x59 0x30
    alert_rule_test:
      - eval_time: 3m
        alertname: ScopfInputsRefused
        exp_alerts:
          - exp_labels: {job: scopf, severity: warning}
            exp_annotations:
              summary: "Forecasts, changes or a network were refused lately, or the inbox is held up"
              runbook: "docs/runbook.md#scopfinputsrefused"
      - {eval_time: 70m, alertname: ScopfInputsRefused}

  - name: a refused study
    interval: 1m
    input_series:
      - series: 'scopf_last_reload_successful{job="scopf",instance="a"}'
        values: 1 0 1
    alert_rule_test:
      - eval_time: 1m
        alertname: ScopfReloadFailed
        exp_alerts:
          - exp_labels: {job: scopf, severity: warning}
            exp_annotations:
              summary: "The study was refused at the last reload, and would stop a restart"
              runbook: "docs/runbook.md#scopfreloadfailed"
      - {eval_time: 2m, alertname: ScopfReloadFailed}

  - name: a webhook that fails one try, and later another with the longest Retry-After
    interval: 1m
    input_series:
      - series: 'scopf_webhook_notices_total{job="scopf",instance="a",outcome="failed"}'
        values: 0 1x7 2x11
      - series: 'scopf_outbox_longest_wait_seconds{job="scopf",instance="a"}'
        values: 0 1 0x6 10+60x5 0x5
      - series: 'scopf_outbox_last_drop_timestamp_seconds{job="scopf",instance="a"}'
        values: 0x20
    alert_rule_test:
      - {eval_time: 3m, alertname: ScopfWebhookFailing}
      - {eval_time: 7m, alertname: ScopfWebhookFailing}
      - {eval_time: 14m, alertname: ScopfWebhookFailing}
      - {eval_time: 15m, alertname: ScopfWebhookFailing}
      - {eval_time: 16m, alertname: ScopfWebhookFailing}

  - name: a webhook that stays down, until it is back
    interval: 1m
    input_series:
      - series: 'scopf_outbox_longest_wait_seconds{job="scopf",instance="a"}'
        values: 10+60x120 0
    alert_rule_test:
      - {eval_time: 6m, alertname: ScopfWebhookFailing}
      - eval_time: 7m
        alertname: ScopfWebhookFailing
        exp_alerts: &webhook
          - exp_labels: {job: scopf, severity: warning}
            exp_annotations:
              summary: "A webhook does not take its notices"
              runbook: "docs/runbook.md#scopfwebhookfailing"
      - {eval_time: 120m, alertname: ScopfWebhookFailing, exp_alerts: *webhook}
      - {eval_time: 121m, alertname: ScopfWebhookFailing}

  - name: one notice dropped before the first scrape fires for an hour, also across a restart
    interval: 1m
    input_series:
      - series: 'scopf_outbox_last_drop_timestamp_seconds{job="scopf",instance="a"}'
        values: _ 50x9 0x70
    alert_rule_test:
      - {eval_time: 3m, alertname: ScopfWebhookFailing, exp_alerts: *webhook}
      - {eval_time: 59m, alertname: ScopfWebhookFailing, exp_alerts: *webhook}
      - {eval_time: 62m, alertname: ScopfWebhookFailing}
