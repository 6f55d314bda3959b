# The daemon applies hysteresis and acknowledgements itself, so its alerts need no `for` here.
groups:
  - name: scopf-grid
    rules:
      # Keeps its last value while no daemon answers: a daemon that dies must not resolve its alerts.
      - record: job:scopf_alerts_firing:held
        expr: |
          max without (instance, state) (scopf_alerts{state="firing"})
          or (job:scopf_alerts_firing:held and on (job) up)

      - record: job_level:scopf_alerts_firing:held
        expr: |
          max without (instance) (scopf_alerts_firing)
          or (job_level:scopf_alerts_firing:held and on (job) up)

      # Only the worst level of each alert calls.
      - record: job_level:scopf_alerts_firing:worst
        expr: |
          job_level:scopf_alerts_firing:held{level="unknown"} > 0
          or ignoring (level) job_level:scopf_alerts_firing:held{level="critical"} > 0
          or ignoring (level) job_level:scopf_alerts_firing:held{level="warning"} > 0

      - alert: ScopfRecommendedBreach
        expr: job_level:scopf_alerts_firing:worst{alert="recommended_breach"}
        labels: &by_level
          severity: '{{ if eq $labels.level "warning" }}warning{{ else }}critical{{ end }}'
        annotations:
          summary: &sentence >-
            {{ range printf "scopf_worst_alert_sentence_info{job=%q,alert=%q}" $labels.job $labels.alert | query -}}
            {{ .Labels.sentence }}{{ else }}The daemon does not answer; this alert was firing when it last did{{ end }}
          description: &worst >-
            {{ $of := printf "{job=%q,alert=%q}" $labels.job $labels.alert -}}
            {{ range print "scopf_worst_alert_info" $of | query -}}
            {{ with .Labels.limit_name }}{{ . }}{{ end }}{{ with .Labels.limit }} ({{ . }}){{ end -}}
            {{ if and .Labels.limit_name .Labels.contingency }}, {{ end -}}
            {{ if eq .Labels.contingency "base" }}intact grid{{ else if .Labels.contingency -}}
            without {{ .Labels.contingency_name }} ({{ .Labels.contingency }}){{ end -}}
            {{ if .Labels.unit }}{{ if eq .Labels.limit "collapse" }}: probability of {{ else if .Labels.limit -}}
            : expected violation of {{ else if .Labels.limit_name }}: {{ end -}}
            {{ print "scopf_worst_alert_size" $of | query | first | value | printf "%.4g" }} {{ .Labels.unit }}{{ end -}}
            {{ range print "scopf_worst_alert_step_timestamp_seconds" $of " > 0" | query -}}
            , in the step of {{ .Value | humanizeTimestamp }}{{ end -}}
            {{ else }}The daemon does not answer; this alert was firing when it last did{{ end }}
          runbook: docs/runbook.md#scopfrecommendedbreach

      - alert: ScopfStandingBreach
        expr: job_level:scopf_alerts_firing:worst{alert="standing_breach"}
        labels: *by_level
        annotations:
          summary: *sentence
          description: *worst
          runbook: docs/runbook.md#scopfstandingbreach

      - alert: ScopfDivergedContingency
        expr: job:scopf_alerts_firing:held{alert="diverged_contingency"} > 0
        labels: {severity: critical}
        annotations:
          summary: *sentence
          description: *worst
          runbook: docs/runbook.md#scopfdivergedcontingency

      - alert: ScopfUnevaluatedContingencies
        expr: job:scopf_alerts_firing:held{alert="unevaluated_contingencies"} > 0
        labels: {severity: critical}
        annotations:
          summary: Contingencies were not evaluated, so the risk is unknown
          description: *worst
          runbook: docs/runbook.md#scopfunevaluatedcontingencies

      - alert: ScopfDoubtfulInputs
        expr: job:scopf_alerts_firing:held{alert="doubtful_inputs"} > 0
        labels: {severity: critical}
        annotations:
          summary: The inputs may not show the grid as it is, so no verdict can be trusted
          description: >-
            {{ range printf "scopf_doubts{job=%q} > 0" $labels.job | query | sortByLabel "cause" }}{{ .Labels.cause }} {{ end -}}
            (GET /api/v1/doubts has the details)
          runbook: docs/runbook.md#scopfdoubtfulinputs

      - alert: ScopfShedLoad
        expr: job:scopf_alerts_firing:held{alert="shed_load"} > 0
        labels: {severity: critical}
        annotations:
          summary: "Critical: the recommended plan sheds load"
          description: *worst
          runbook: docs/runbook.md#scopfshedload

      - alert: ScopfStaleForecasts
        expr: job:scopf_alerts_firing:held{alert="stale_forecasts"} > 0
        labels: {severity: warning}
        annotations:
          summary: Series are stale, missing or unknown
          description: *worst
          runbook: docs/runbook.md#scopfstaleforecasts

      - alert: ScopfMissedDeadline
        expr: job:scopf_alerts_firing:held{alert="missed_deadline"} > 0
        labels: {severity: warning}
        annotations:
          summary: A cycle was cut short by its deadline
          description: *worst
          runbook: docs/runbook.md#scopfmisseddeadline

      - alert: ScopfPoorCalibration
        expr: job:scopf_alerts_firing:held{alert="poor_calibration"} > 0
        labels: {severity: warning}
        annotations:
          summary: Forecast errors are larger than predicted, so risks are understated
          description: *worst
          runbook: docs/runbook.md#scopfpoorcalibration

  - name: scopf-service
    rules:
      - alert: ScopfSilentDaemon
        expr: |
          (
            group without (instance) (up{job=~"scopf.*"})
            unless group without (instance) (time() - scopf_last_success_timestamp_seconds < scopf_run_lifetime_seconds)
          )
          or absent(up{job=~"scopf.*"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No daemon has finished a cycle lately, so the risk is unknown
          runbook: docs/runbook.md#scopfsilentdaemon

      - alert: ScopfAlwaysSuperseded
        expr: max without (instance) (scopf_run_superseded) == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The grid is reported anew faster than it can be assessed, so the risk is unknown
          runbook: docs/runbook.md#scopfalwayssuperseded

      - alert: ScopfStoreUnavailable
        expr: min without (instance) (scopf_store_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Nothing can be stored, and forecasts are refused
          runbook: docs/runbook.md#scopfstoreunavailable

      - alert: ScopfInputsRefused
        expr: max without (instance, alert, state) (scopf_alerts{alert="refused_inputs",state="firing"}) > 0
        labels: {severity: warning}
        annotations:
          summary: Forecasts, changes or a network were refused lately, or the inbox is held up
          runbook: docs/runbook.md#scopfinputsrefused

      - alert: ScopfReloadFailed
        expr: min without (instance) (scopf_last_reload_successful) == 0
        labels: {severity: warning}
        annotations:
          summary: The study was refused at the last reload, and would stop a restart
          runbook: docs/runbook.md#scopfreloadfailed

      # One failed try holds a notice for five minutes at most, which `for` outlasts. A drop is told by its time,
      # because a counter hides one that comes before the first scrape after a restart.
      - alert: ScopfWebhookFailing
        expr: |
          max without (instance) (scopf_outbox_longest_wait_seconds) > 300
          or time() - max without (instance) (max_over_time(scopf_outbox_last_drop_timestamp_seconds[1h]) > 0) < 3600
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A webhook does not take its notices
          runbook: docs/runbook.md#scopfwebhookfailing
