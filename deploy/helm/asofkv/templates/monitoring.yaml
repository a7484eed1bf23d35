{{- if .Values.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "asofkv.metadata" . | nindent 2 }}
    {{- with .Values.podMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{ include "asofkv.label" . }}
  podMetricsEndpoints:
    - port: http
      {{- if .Values.tls.enabled }}
      scheme: https
      tlsConfig:
        serverName: {{ .Release.Name }}-0.{{ .Release.Name }}-peers.{{ .Release.Namespace }}.svc
        ca:
          secret: { name: {{ include "asofkv.tlsSecret" . }}, key: ca.crt }
      {{- end }}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
{{- $job := printf `job="%s",namespace="%s"` .Release.Name .Release.Namespace }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "asofkv.metadata" . | nindent 2 }}
    {{- with .Values.prometheusRule.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec: {{- .Files.Get "alerts.yaml" | replace `job="asofkv"` $job | fromYaml | toYaml | nindent 2 }}
{{- end }}
