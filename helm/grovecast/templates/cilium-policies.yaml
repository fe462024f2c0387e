{{- /* To Cilium, nodes and the API server are entities, which no ipBlock matches. These rules add to the NetworkPolicies. */ -}}
{{- if and .Values.networkPolicy.enabled (include "grovecast.ciliumPolicies" .) -}}
{{- $rules := dict "operator" (list "9470" (list "host" "remote-node" "kube-apiserver")) -}}
{{- if .Values.nats.enabled -}}
{{- $_ := set $rules "nats" (list "4222" (list "host" "remote-node")) -}}
{{- end -}}
{{- range $component, $rule := $rules }}
---
apiVersion: cilium.io/v2
kind: CiliumNetworkPolicy
metadata:
  {{- include "grovecast.metadata" (list $ $component) | nindent 2 }}
spec:
  endpointSelector:
    matchLabels:
      {{- include "grovecast.selectorLabels" (list $ $component) | nindent 6 }}
  ingress:
    - fromEntities: {{ last $rule | toJson }}
      toPorts:
        - ports:
            - {port: {{ first $rule | quote }}, protocol: TCP}
            {{- if and (eq $component "operator") (include "grovecast.tenantAccess" $) }}
            - {port: "9472", protocol: TCP}
            {{- end }}
{{- end }}
{{- end }}
