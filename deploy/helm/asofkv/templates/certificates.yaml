{{- if .Values.tls.certManager.enabled }}
{{- if not .Values.tls.enabled }}{{ fail "tls.certManager.enabled needs tls.enabled" }}{{ end }}
{{- $_ := required "tls.certManager.issuerRef needs a name" .Values.tls.certManager.issuerRef.name }}
{{- $name := .Release.Name }}
{{- $pods := printf "*.%s-peers.%s.svc" $name .Release.Namespace -}}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {{- include "asofkv.metadata" . | nindent 2 }}
spec:
  secretName: {{ include "asofkv.tlsSecret" . }}
  issuerRef: {{- toYaml .Values.tls.certManager.issuerRef | nindent 4 }}
  dnsNames:
    - {{ quote $pods }}
    {{- range list $name (print $name "-any") }}
    - {{ . }}
    - {{ . }}.{{ $.Release.Namespace }}
    - {{ . }}.{{ $.Release.Namespace }}.svc
    {{- end }}
    {{- range .Values.tls.certManager.extraDnsNames }}
    - {{ quote . }}
    {{- end }}
---
# A node accepts any certificate of the peers' authority, so that authority signs nothing else.
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: {{ $name }}-self-signed
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ $name }}-peer-ca
spec:
  isCA: true
  commonName: {{ $name }}-peer-ca
  secretName: {{ $name }}-peer-ca
  duration: 87600h
  # A renewal keeps the key, so that pods with the old and the new certificate trust each other.
  privateKey: { rotationPolicy: Never }
  issuerRef: { kind: Issuer, name: {{ $name }}-self-signed }
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: {{ $name }}-peer-ca
spec:
  ca: { secretName: {{ $name }}-peer-ca }
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ $name }}-peer
spec:
  secretName: {{ include "asofkv.peerTlsSecret" . }}
  issuerRef: { kind: Issuer, name: {{ $name }}-peer-ca }
  dnsNames: [{{ quote $pods }}]
  usages: [digital signature, key encipherment, server auth, client auth]
{{- end }}
