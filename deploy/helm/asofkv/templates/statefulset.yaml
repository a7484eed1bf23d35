{{- if not .Values.restore.enabled }}
{{- $name := .Release.Name }}
{{- $scheme := ternary "HTTPS" "HTTP" .Values.tls.enabled -}}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "asofkv.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  serviceName: {{ $name }}-peers
  # No pod is ready before it has a quorum, so none may wait for another to be ready.
  podManagementPolicy: Parallel
  persistentVolumeClaimRetentionPolicy:
    whenDeleted: Retain
    whenScaled: Retain
  selector:
    matchLabels:
      {{ include "asofkv.label" . }}
  template:
    metadata:
      labels:
        {{ include "asofkv.label" . }}
      annotations:
        {{- $annotations := dict "prometheus.io/scrape" "true" "prometheus.io/port" "8379" }}
        {{- if .Values.tls.enabled }}{{ $_ := set $annotations "prometheus.io/scheme" "https" }}{{ end }}
        {{- toYaml (mergeOverwrite $annotations .Values.podAnnotations) | nindent 8 }}
    spec:
      {{- include "asofkv.pod" . | nindent 6 }}
      # A pod stops within seconds, unless it has to wait because another voter is down.
      terminationGracePeriodSeconds: {{ int64 .Values.terminationGracePeriodSeconds }}
      affinity:
        podAntiAffinity:
          {{- if eq .Values.antiAffinity "required" }}
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  {{ include "asofkv.label" . }}
          {{- end }}
          preferredDuringSchedulingIgnoredDuringExecution:
            {{- range $key, $weight := dict "kubernetes.io/hostname" 100 "topology.kubernetes.io/zone" 50 }}
            - weight: {{ $weight }}
              podAffinityTerm:
                topologyKey: {{ $key }}
                labelSelector:
                  matchLabels:
                    {{ include "asofkv.label" $ }}
            {{- end }}
      containers:
        - name: asofkv
          args: [serve]
          {{- include "asofkv.container" . | nindent 10 }}
          env:
            - name: ASOFKV_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: DOMAIN
              value: {{ $name }}-peers.$(NAMESPACE).svc
            # The founding members, regardless of the number of replicas. Other pods join through
            # them.
            - name: ASOFKV_PEERS
              value: {{ $name }}-0.$(DOMAIN):9379,{{ $name }}-1.$(DOMAIN):9379,{{ $name }}-2.$(DOMAIN):9379
            - name: ASOFKV_ADVERTISE_ADDR
              value: $(ASOFKV_NAME).$(DOMAIN):9379
            - { name: ASOFKV_STATEFULSET, value: {{ $name }} }
            - { name: ASOFKV_MEMORY_BUDGET, value: {{ quote .Values.memoryBudget }} }
            - { name: ASOFKV_PASSWORD_FILE, value: /etc/asofkv/secrets/password }
            - { name: ASOFKV_PEER_SECRET_FILE, value: /etc/asofkv/secrets/peer-secret }
            - { name: ASOFKV_LOG_FORMAT, value: json }
            {{- if .Values.tls.enabled }}
            # The command line in the pod must call a name that is in the certificate.
            - { name: ASOFKV_ENDPOINTS, value: "$(ASOFKV_NAME).$(DOMAIN):7379" }
            - { name: ASOFKV_TLS_CERT, value: /etc/asofkv/tls/tls.crt }
            - { name: ASOFKV_TLS_KEY, value: /etc/asofkv/tls/tls.key }
            - { name: ASOFKV_TLS_CA, value: /etc/asofkv/tls/ca.crt }
            - { name: ASOFKV_PEER_TLS_CERT, value: /etc/asofkv/peer-tls/tls.crt }
            - { name: ASOFKV_PEER_TLS_KEY, value: /etc/asofkv/peer-tls/tls.key }
            - { name: ASOFKV_PEER_TLS_CA, value: /etc/asofkv/peer-tls/ca.crt }
            {{- end }}
            {{- if .Values.sentinel.enabled }}
            - { name: ASOFKV_SENTINEL_ADDR, value: "0.0.0.0:26379" }
            - { name: ASOFKV_SENTINEL_NAME, value: {{ quote .Values.sentinel.name }} }
            {{- end }}
            {{- if .Values.cluster.enabled }}
            - { name: ASOFKV_CLUSTER_ADDR, value: "0.0.0.0:6380" }
            {{- end }}
            {{- with .Values.backup.url }}
            - { name: ASOFKV_BACKUP_URL, value: {{ quote . }} }
            {{- end }}
            {{- with include "asofkv.storageEnv" . }}{{ trim . | nindent 12 }}{{ end }}
          ports:
            {{- range include "asofkv.clientPorts" . | fromYamlArray }}
            - { name: {{ .name }}, containerPort: {{ .port }} }
            {{- end }}
            - { name: peer, containerPort: 9379 }
          # These two probes pass without a quorum, because restarting a node would not restore one.
          startupProbe:
            httpGet: { path: /healthz, port: http, scheme: {{ $scheme }} }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 900 # Half an hour, to replay the log.
            terminationGracePeriodSeconds: 40
          livenessProbe:
            httpGet: { path: /healthz, port: http, scheme: {{ $scheme }} }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
            # A process that hangs must not get the pod's own, long grace period.
            terminationGracePeriodSeconds: 40
          # A pod is ready once it has caught up and votes, and a new cluster has all its voters.
          readinessProbe:
            httpGet: { path: /readyz, port: http, scheme: {{ $scheme }} }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3 # Longer than an election.
          lifecycle:
            # This gives the Service time to stop sending new connections to the pod.
            preStop:
              sleep: { seconds: 5 }
          volumeMounts:
            {{- include "asofkv.storageMounts" . | nindent 12 }}
            - { name: secrets, mountPath: /etc/asofkv/secrets, readOnly: true }
            {{- if .Values.tls.enabled }}
            - { name: tls, mountPath: /etc/asofkv/tls, readOnly: true }
            - { name: peer-tls, mountPath: /etc/asofkv/peer-tls, readOnly: true }
            {{- end }}
      volumes:
        - name: secrets
          secret: { secretName: {{ .Values.secret | default $name }}, defaultMode: 288 } # 0440
        {{- if .Values.tls.enabled }}
        - name: tls
          secret: { secretName: {{ include "asofkv.tlsSecret" . }}, defaultMode: 288 }
        - name: peer-tls
          secret: { secretName: {{ include "asofkv.peerTlsSecret" . }}, defaultMode: 288 }
        {{- end }}
        {{- with include "asofkv.storageVolumes" . }}{{ trim . | nindent 8 }}{{ end }}
  volumeClaimTemplates:
    - metadata:
        name: data
        labels:
          {{ include "asofkv.label" . }}
      spec: {{- include "asofkv.claim" . | nindent 8 }}
{{- end }}
