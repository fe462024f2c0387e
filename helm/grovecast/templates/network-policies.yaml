{{- if .Values.networkPolicy.enabled -}}
{{- $nodes := list -}}
{{- range .Values.networkPolicy.nodeCIDRs -}}
{{- $nodes = dict "ipBlock" (dict "cidr" .) | append $nodes -}}
{{- end -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "grovecast.metadata" (list . "operator") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "grovecast.selectorLabels" (list . "operator") | nindent 6 }}
  policyTypes: [Ingress]
  {{- /* A rule without peers would admit everyone. */}}
  {{- with concat $nodes .Values.networkPolicy.operatorFrom }}
  ingress:
    - ports:
        - {port: 9470, protocol: TCP}
        {{- if include "grovecast.tenantAccess" $ }}
        - {port: 9472, protocol: TCP}
        {{- end }}
      from:
        {{- toYaml . | nindent 8 }}
  {{- end }}
{{- if .Values.nats.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "grovecast.metadata" (list . "nats") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "grovecast.selectorLabels" (list . "nats") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {port: 4222, protocol: TCP}
      from:
        {{- with $nodes }}{{ toYaml . | nindent 8 }}{{ end }}
        - podSelector:
            matchLabels:
              {{- include "grovecast.selectorLabels" (list . "operator") | nindent 14 }}
    - ports:
        - {port: 6222, protocol: TCP}
      from:
        - podSelector:
            matchLabels:
              {{- include "grovecast.selectorLabels" (list . "nats") | nindent 14 }}
{{- end }}
{{- end }}
