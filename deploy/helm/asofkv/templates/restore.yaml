{{- if .Values.restore.enabled }}
{{- if .Release.IsUpgrade }}
{{- fail "restore.enabled is only for `helm install`. To start the restored cluster, set it to false." }}
{{- end -}}
# The claim that the first pod will use.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data-{{ .Release.Name }}-0
  labels:
    {{ include "asofkv.label" . }}
  annotations:
    helm.sh/resource-policy: keep
spec: {{- include "asofkv.claim" . | nindent 2 }}
---
# It only waits. The restore runs through `kubectl exec`, which reports its exit status.
apiVersion: v1
kind: Pod
metadata:
  name: {{ .Release.Name }}-restore
spec:
  {{- include "asofkv.pod" . | nindent 2 }}
  containers:
    - name: restore
      args: [idle]
      {{- include "asofkv.container" . | nindent 6 }}
      {{- with include "asofkv.storageEnv" . }}
      env: {{- trim . | nindent 8 }}
      {{- end }}
      volumeMounts: {{- include "asofkv.storageMounts" . | nindent 8 }}
  volumes:
    - name: data
      persistentVolumeClaim: { claimName: data-{{ .Release.Name }}-0 }
    {{- with include "asofkv.storageVolumes" . }}{{ trim . | nindent 4 }}{{ end }}
{{- end }}
