apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: asofkv
spec:
  serviceName: asofkv-peers
  # No pod is ready before it has a quorum, so none may wait for another to be ready.
  podManagementPolicy: Parallel
  persistentVolumeClaimRetentionPolicy:
    whenDeleted: Retain
    whenScaled: Retain
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8379"
    spec:
      automountServiceAccountToken: false
      # Service links would set variables such as ASOFKV_PORT, which the binary reads as flags.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      affinity:
        podAntiAffinity:
          # This is only preferred, so that it also starts on a laptop. Require it in production.
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: asofkv
            - weight: 50
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: asofkv
      containers:
        - name: asofkv
          image: asofkv
          imagePullPolicy: IfNotPresent
          args: [serve]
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
              value: asofkv-peers.$(NAMESPACE).svc
            # The founding members, regardless of the number of replicas. Other pods join through
            # them.
            - name: ASOFKV_PEERS
              value: asofkv-0.$(DOMAIN):9379,asofkv-1.$(DOMAIN):9379,asofkv-2.$(DOMAIN):9379
            - name: ASOFKV_ADVERTISE_ADDR
              value: $(ASOFKV_NAME).$(DOMAIN):9379
            # For `kubectl exec asofkv-0 -- asofkv ...`.
            - name: ASOFKV_ENDPOINTS
              value: $(ASOFKV_NAME).$(DOMAIN):7379
            # A share of the memory limit. The rest is for connections, large requests and the page
            # cache.
            - name: ASOFKV_MEMORY_BUDGET
              value: 60%
            - name: ASOFKV_PASSWORD_FILE
              value: /etc/asofkv/secrets/password
            - name: ASOFKV_PEER_SECRET_FILE
              value: /etc/asofkv/secrets/peer-secret
            - name: ASOFKV_LOG_FORMAT
              value: json
          ports:
            - { name: resp, containerPort: 6379 }
            - { name: grpc, containerPort: 7379 }
            - { name: http, containerPort: 8379 }
            - { name: peer, containerPort: 9379 }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
          # These two probes pass without a quorum, because restarting a node would not restore one.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 900 # Half an hour, to load the keys and replay the log.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # A pod is ready once it has caught up and votes, so a rollout never stops two voters at
          # once.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3 # Longer than an election.
          lifecycle:
            # This gives the Service time to stop sending new connections to the pod.
            preStop:
              sleep: { seconds: 5 }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: secrets, mountPath: /etc/asofkv/secrets, readOnly: true }
      volumes:
        - name: secrets
          secret: { secretName: asofkv, defaultMode: 288 } # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
