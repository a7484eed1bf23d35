{{- if not .Values.restore.enabled -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "asofkv.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{ include "asofkv.label" . }}
{{- end }}
