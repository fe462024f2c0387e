{{/* How the operator and the agents reach NATS. */}}

{{/* Not empty if the operator gives the bundled NATS its certificates and admits its clients. */}}
{{- define "grovecast.nats.guarded" -}}
{{- if and .Values.nats.enabled (not .Values.nats.open) }}true{{ end -}}
{{- end -}}

{{- define "grovecast.nats.url" -}}
{{- if .Values.nats.enabled -}}
{{ ternary "nats" "tls" (empty (include "grovecast.nats.guarded" .)) }}://{{ include "grovecast.fullname" . }}-nats.{{ .Release.Namespace }}.svc:4222
{{- else -}}
{{ .Values.externalNats.url }}
{{- end -}}
{{- end -}}

{{/* Maps each variable that names a file to the Secret and key that hold it. */}}
{{- define "grovecast.nats.files" -}}
{{- with .Values.externalNats -}}
{{- if .creds.secretName }}
NATS_CREDS: {{ dict "name" .creds.secretName "key" .creds.key | toJson }}
{{- end }}
{{- if .ca.secretName }}
NATS_CA: {{ dict "name" .ca.secretName "key" .ca.key | toJson }}
{{- end }}
{{- if .clientCertificate.secretName }}
NATS_CERT: {{ dict "name" .clientCertificate.secretName "key" .clientCertificate.certKey | toJson }}
NATS_KEY: {{ dict "name" .clientCertificate.secretName "key" .clientCertificate.keyKey | toJson }}
{{- end }}
{{- end -}}
{{- end -}}

{{- define "grovecast.nats.env" -}}
{{- with .Values.externalNats.userPassword }}
{{- if .secretName }}
- name: NATS_USER
  valueFrom:
    secretKeyRef: {name: {{ quote .secretName }}, key: {{ quote .userKey }}}
- name: NATS_PASSWORD
  valueFrom:
    secretKeyRef: {name: {{ quote .secretName }}, key: {{ quote .passwordKey }}}
{{- end }}
{{- end }}
{{- with .Values.externalNats.token }}
{{- if .secretName }}
- name: NATS_TOKEN
  valueFrom:
    secretKeyRef: {name: {{ quote .secretName }}, key: {{ quote .key }}}
{{- end }}
{{- end }}
{{- range $variable, $_ := include "grovecast.nats.files" . | fromYaml }}
- name: {{ $variable }}
  value: /etc/nats-client/{{ lower $variable }}
{{- end }}
{{- end -}}

{{- define "grovecast.nats.volumeMount" -}}
{{- if include "grovecast.nats.files" . -}}
- name: nats-client
  mountPath: /etc/nats-client
  readOnly: true
{{- end -}}
{{- end -}}

{{- define "grovecast.nats.volume" -}}
{{- with include "grovecast.nats.files" . | fromYaml -}}
- name: nats-client
  projected:
    sources:
      {{- range $variable, $secret := . }}
      - secret:
          name: {{ quote $secret.name }}
          items:
            - {key: {{ quote $secret.key }}, path: {{ lower $variable }}}
      {{- end }}
{{- end -}}
{{- end -}}
