{{/* This is also the selector, which cannot change. Release 0.1.0's manifests have the same one. */}}
{{- define "asofkv.label" -}}
app.kubernetes.io/name: {{ .Release.Name }}
{{- end }}

{{- define "asofkv.metadata" -}}
name: {{ .Release.Name }}
labels:
  {{ include "asofkv.label" . }}
{{- end }}

{{- define "asofkv.tlsSecret" -}}
{{ .Values.tls.secret | default (print .Release.Name "-tls") }}
{{- end }}

{{- define "asofkv.peerTlsSecret" -}}
{{ .Values.tls.peerSecret | default (print .Release.Name "-peer-tls") }}
{{- end }}

{{/* The ports that clients use, by name. */}}
{{- define "asofkv.clientPorts" -}}
- { name: resp, port: 6379 }
- { name: grpc, port: 7379 }
- { name: http, port: 8379 }
{{- if .Values.sentinel.enabled }}
- { name: sentinel, port: 26379 }
{{- end }}
{{- if .Values.cluster.enabled }}
- { name: cluster, port: 6380 }
{{- end }}
{{- end }}

{{/* The rest is what the nodes and the restore pod have in common. */}}

{{- define "asofkv.pod" -}}
serviceAccountName: {{ .Release.Name }}
automountServiceAccountToken: true
# Service links would set variables such as ASOFKV_PORT, which the binary reads as flags.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
{{- range $field, $value := dict "imagePullSecrets" .Values.image.pullSecrets "nodeSelector" .Values.nodeSelector "priorityClassName" .Values.priorityClassName "tolerations" .Values.tolerations }}
{{- if $value }}
{{ toYaml (dict $field $value) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "asofkv.container" -}}
{{- /* A tag of digits in a values file arrives as a floating-point number. */ -}}
{{- $tag := kindIs "string" .Values.image.tag | ternary .Values.image.tag (int64 .Values.image.tag) -}}
image: {{ print .Values.image.repository ":" $tag | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
resources: {{- toYaml .Values.resources | nindent 2 }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- with .Values.objectStorage.secret }}
envFrom:
  - secretRef: { name: {{ quote . }} }
{{- end }}
{{- end }}

{{- define "asofkv.storageEnv" -}}
{{- with .Values.archive.url }}
- { name: ASOFKV_ARCHIVE_URL, value: {{ quote . }} }
{{- end }}
{{- if .Values.encryption.secret }}
- { name: ASOFKV_ENCRYPTION_KEY_FILE, value: /etc/asofkv/encryption/keys }
{{- end }}
{{- with .Values.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "asofkv.storageMounts" -}}
- { name: data, mountPath: /data }
{{- if .Values.encryption.secret }}
- { name: encryption, mountPath: /etc/asofkv/encryption, readOnly: true }
{{- end }}
{{- with .Values.extraVolumeMounts }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "asofkv.storageVolumes" -}}
{{- with .Values.encryption.secret }}
- name: encryption
  secret: { secretName: {{ quote . }}, defaultMode: 288 }
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- define "asofkv.claim" -}}
accessModes: [ReadWriteOnce]
{{- with .Values.storage.className }}
storageClassName: {{ quote . }}
{{- end }}
resources:
  requests: { storage: {{ .Values.storage.size }} }
{{- end }}
