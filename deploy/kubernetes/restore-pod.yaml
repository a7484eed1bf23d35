# Generated from deploy/helm/asofkv by `make manifests`.
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: asofkv
  labels:
    app.kubernetes.io/name: asofkv
---
# The claim that the first pod will use.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data-asofkv-0
  labels:
    app.kubernetes.io/name: asofkv
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 20Gi }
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
# It only waits. The restore runs through `kubectl exec`, which reports its exit status.
apiVersion: v1
kind: Pod
metadata:
  name: asofkv-restore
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
  containers:
    - name: restore
      args: [idle]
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
      volumeMounts:
        - { name: data, mountPath: /data }
  volumes:
    - name: data
      persistentVolumeClaim: { claimName: data-asofkv-0 }
