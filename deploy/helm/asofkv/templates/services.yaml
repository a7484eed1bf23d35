{{- if not .Values.restore.enabled }}
{{- $ports := include "asofkv.clientPorts" . | fromYamlArray -}}
# The Service for clients. Any node can serve any request.
apiVersion: v1
kind: Service
metadata: {{- include "asofkv.metadata" . | nindent 2 }}
spec:
  selector:
    {{ include "asofkv.label" . }}
  ports:
    {{- range $ports }}
    - { name: {{ .name }}, port: {{ .port }}, targetPort: {{ .name }} }
    {{- end }}
---
# Includes the pods that are not ready. Without a quorum, they still answer reads of the past.
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}-any
  labels:
    {{ include "asofkv.label" . }}
spec:
  publishNotReadyAddresses: true
  selector:
    {{ include "asofkv.label" . }}
  ports:
    {{- range $ports }}
    - { name: {{ .name }}, port: {{ .port }}, targetPort: {{ .name }} }
    {{- end }}
---
# Gives each pod a DNS name, even before it is ready. The pods must find each other to become ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}-peers
  labels:
    {{ include "asofkv.label" . }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{ include "asofkv.label" . }}
  ports:
    - { name: peer, port: 9379, targetPort: peer }
{{- end }}
