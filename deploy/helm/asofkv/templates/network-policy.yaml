{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "asofkv.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{ include "asofkv.label" . }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              {{ include "asofkv.label" . }}
      ports:
        - port: peer
    {{- /* An empty `from` would allow everyone. */}}
    {{- with .Values.networkPolicy.clients }}
    - from: {{- toYaml . | nindent 8 }}
      ports:
        {{- range include "asofkv.clientPorts" $ | fromYamlArray }}
        - port: {{ .name }}
        {{- end }}
    {{- end }}
    {{- with .Values.networkPolicy.monitoring }}
    - from: {{- toYaml . | nindent 8 }}
      ports:
        - port: http
    {{- end }}
{{- end }}
