{{- $name := include "grovecast.fullname" . }}
{{- $labels := include "grovecast.labels" (list . "monitoring") | fromYaml }}
{{- with .Values.monitoring }}
{{- if .podMonitor.enabled }}
{{- range $component, $port := dict "operator" "http" "agent" "metrics" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-{{ $component }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- merge dict $.Values.monitoring.podMonitor.labels $labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "grovecast.selectorLabels" (list $ $component) | nindent 6 }}
  podMetricsEndpoints:
    - port: {{ $port }}
      path: /metrics
      interval: {{ $.Values.monitoring.podMonitor.interval }}
      {{- if eq $component "operator" }}
      # Otherwise a group's namespace would become exported_namespace.
      honorLabels: true
      {{- end }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: grovecast-{{ $component }}}
        - {action: replace, targetLabel: node, sourceLabels: [__meta_kubernetes_pod_node_name]}
{{- end }}
{{- end }}
{{- if .prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name | quote }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- merge dict .prometheusRule.labels $labels | toYaml | nindent 4 }}
spec:
  {{- $.Files.Get "monitoring/alerts.yaml" | required "the chart lacks monitoring/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- merge dict .dashboard.labels $labels | toYaml | nindent 4 }}
  {{- with .dashboard.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  grovecast.json: |
    {{- $.Files.Get "monitoring/dashboard.json" | required "the chart lacks monitoring/dashboard.json" | nindent 4 }}
{{- end }}
{{- end }}
