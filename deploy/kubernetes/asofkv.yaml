# Generated from deploy/helm/asofkv by `make manifests`.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: asofkv
  labels:
    app.kubernetes.io/name: asofkv
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: asofkv
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: asofkv
  labels:
    app.kubernetes.io/name: asofkv
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: asofkv
  labels:
    app.kubernetes.io/name: asofkv
rules:
  # The desired number of replicas.
  - { apiGroups: [apps], resources: [statefulsets], resourceNames: [asofkv], verbs: [get] }
  # The other pods' addresses, which the cluster's DNS would cache for too long.
  - { apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list] }
  # Whether this namespace is being deleted, in which case no pod waits for another.
  - { apiGroups: [""], resources: [namespaces], verbs: [get] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: asofkv
  labels:
    app.kubernetes.io/name: asofkv
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: asofkv }
subjects:
  - { kind: ServiceAccount, name: asofkv }
---
# The Service for clients. Any node can serve any request.
apiVersion: v1
kind: Service
metadata:
  name: asofkv
  labels:
    app.kubernetes.io/name: asofkv
spec:
  selector:
    app.kubernetes.io/name: asofkv
  ports:
    - { name: resp, port: 6379, targetPort: resp }
    - { name: grpc, port: 7379, targetPort: grpc }
    - { name: http, port: 8379, targetPort: http }
---
# Includes the pods that are not ready. Without a quorum, they still answer reads of the past.
apiVersion: v1
kind: Service
metadata:
  name: asofkv-any
  labels:
    app.kubernetes.io/name: asofkv
spec:
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: asofkv
  ports:
    - { name: resp, port: 6379, targetPort: resp }
    - { name: grpc, port: 7379, targetPort: grpc }
    - { name: http, port: 8379, targetPort: http }
---
# Gives each pod a DNS name, even before it is ready. The pods must find each other to become ready.
apiVersion: v1
kind: Service
metadata:
  name: asofkv-peers
  labels:
    app.kubernetes.io/name: asofkv
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: asofkv
  ports:
    - { name: peer, port: 9379, targetPort: peer }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: asofkv
  labels:
    app.kubernetes.io/name: asofkv
spec:
  replicas: 3
  serviceName: asofkv-peers
  # No pod is ready before it has a quorum, so none may wait for another to be ready.
  podManagementPolicy: Parallel
  persistentVolumeClaimRetentionPolicy:
    whenDeleted: Retain
    whenScaled: Retain
  selector:
    matchLabels:
      app.kubernetes.io/name: asofkv
  template:
    metadata:
      labels:
        app.kubernetes.io/name: asofkv
      annotations:
        prometheus.io/port: "8379"
        prometheus.io/scrape: "true"
    spec:
      serviceAccountName: asofkv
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
      # A pod stops within seconds, unless it has to wait because another voter is down.
      terminationGracePeriodSeconds: 86400
      affinity:
        podAntiAffinity:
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
          args: [serve]
          image: "asofkv:latest"
          imagePullPolicy: IfNotPresent
          resources:
            limits:
              memory: 2Gi
            requests:
              cpu: 250m
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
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
            - { name: ASOFKV_STATEFULSET, value: asofkv }
            - { name: ASOFKV_MEMORY_BUDGET, value: "60%" }
            - { name: ASOFKV_PASSWORD_FILE, value: /etc/asofkv/secrets/password }
            - { name: ASOFKV_PEER_SECRET_FILE, value: /etc/asofkv/secrets/peer-secret }
            - { name: ASOFKV_LOG_FORMAT, value: json }
          ports:
            - { name: resp, containerPort: 6379 }
            - { name: grpc, containerPort: 7379 }
            - { name: http, containerPort: 8379 }
            - { name: peer, containerPort: 9379 }
          # These two probes pass without a quorum, because restarting a node would not restore one.
          startupProbe:
            httpGet: { path: /healthz, port: http, scheme: HTTP }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 900 # Half an hour, to replay the log.
            terminationGracePeriodSeconds: 40
          livenessProbe:
            httpGet: { path: /healthz, port: http, scheme: HTTP }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
            # A process that hangs must not get the pod's own, long grace period.
            terminationGracePeriodSeconds: 40
          # A pod is ready once it has caught up and votes, and a new cluster has all its voters.
          readinessProbe:
            httpGet: { path: /readyz, port: http, scheme: HTTP }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3 # Longer than an election.
          lifecycle:
            # This gives the Service time to stop sending new connections to the pod.
            preStop:
              sleep: { seconds: 5 }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: secrets, mountPath: /etc/asofkv/secrets, readOnly: true }
      volumes:
        - name: secrets
          secret: { secretName: asofkv, defaultMode: 288 } # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
        labels:
          app.kubernetes.io/name: asofkv
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
