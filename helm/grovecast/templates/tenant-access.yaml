{{- if include "grovecast.tenantAccess" . -}}
{{- $name := include "grovecast.fullname" . -}}
{{- $tenants := list . "tenants" -}}
{{- $values := .Values.tenantAccess | default dict -}}
{{- $subjects := list -}}
{{- range $values.groups | default (list "system:authenticated") -}}
{{- $subjects = dict "apiGroup" "rbac.authorization.k8s.io" "kind" "Group" "name" . | append $subjects -}}
{{- end -}}
# Leads to the operator's port for tenants, which answers only with a namespace's token, and only about that namespace.
apiVersion: v1
kind: Service
metadata:
  {{- include "grovecast.metadata" $tenants | nindent 2 }}
spec:
  selector:
    {{- include "grovecast.selectorLabels" (list . "operator") | nindent 4 }}
  ports:
    # The API server's proxy finds a port that has no name by the name of the Service alone.
    - {port: 9472, targetPort: tenants, protocol: TCP}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "grovecast.metadata" $tenants | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [services/proxy]
    resourceNames: [{{ $name }}-tenants]
    verbs: [get, create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "grovecast.metadata" $tenants | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-tenants}
subjects:
  {{- toYaml $subjects | nindent 2 }}
---
# Tells the plugin where that Service is, and so has the same name in every cluster. It grants nothing but reading it.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: access.grovecast.io
  labels:
    {{- include "grovecast.labels" $tenants | nindent 4 }}
  annotations:
    grovecast.io/service-namespace: {{ .Release.Namespace | quote }}
    grovecast.io/service-name: {{ $name }}-tenants
rules:
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterroles]
    resourceNames: [access.grovecast.io]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}-tenants
  labels:
    {{- include "grovecast.labels" $tenants | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: access.grovecast.io}
subjects:
  {{- toYaml $subjects | nindent 2 }}
  - {kind: ServiceAccount, name: {{ $name }}-operator, namespace: {{ .Release.Namespace | quote }}}
{{- end }}
