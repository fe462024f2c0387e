{{/* The PodTemplateSpec from which the operator makes the agents' DaemonSet. */}}
{{- define "grovecast.agentTemplate" -}}
metadata:
  labels:
    {{- include "grovecast.podLabels" (list . "agent") | nindent 4 }}
  {{- with .Values.agent.podAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  hostNetwork: true
  dnsPolicy: ClusterFirstWithHostNet
  serviceAccountName: {{ include "grovecast.fullname" . }}-agent
  automountServiceAccountToken: false
  enableServiceLinks: false
  terminationGracePeriodSeconds: 10
  {{- include "grovecast.placement" (list . "agent") | trim | nindent 2 }}
  containers:
    - name: agent
      {{- include "grovecast.image" (list . .Values.image) | nindent 6 }}
      args:
        - agent
        - --node
        - $(NODE_NAME)
        - --nats
        - {{ include "grovecast.nats.url" . | quote }}
        - --state-dir
        - /var/lib/grovecast
        - --listen
        - ":{{ int .Values.agent.metricsPort }}"
        {{- with .Values.agent.clientPort }}
        - --client-listen
        - {{ ternary "off" (printf ":%v" .) (eq (toString .) "off") | quote }}
        {{- end }}
        - --log-level
        - {{ .Values.logLevel }}
      env:
        - name: NODE_NAME
          valueFrom:
            fieldRef: {fieldPath: spec.nodeName}
        {{- with include "grovecast.nats.env" . }}{{ trim . | nindent 8 }}{{ end }}
        {{- with .Values.agent.extraEnv }}{{ toYaml . | nindent 8 }}{{ end }}
      ports:
        - {name: metrics, containerPort: {{ int .Values.agent.metricsPort }}, protocol: TCP}
      {{- include "grovecast.probes" (list "metrics" "/readyz") | nindent 6 }}
      resources:
        {{- toYaml .Values.agent.resources | nindent 8 }}
      terminationMessagePolicy: FallbackToLogsOnError
      securityContext:
        # Kubernetes gives added capabilities to no other user.
        runAsUser: 0
        runAsGroup: 0
        privileged: false
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities:
          drop: [ALL]
          add: [NET_RAW, NET_ADMIN]
        seccompProfile:
          type: RuntimeDefault
      volumeMounts:
        - name: state
          mountPath: /var/lib/grovecast
        {{- with include "grovecast.nats.volumeMount" . }}{{ nindent 8 . }}{{ end }}
  volumes:
    - name: state
      emptyDir: {}
    {{- with include "grovecast.nats.volume" . }}{{ nindent 4 . }}{{ end }}
{{- end -}}
