# Not part of the kustomization. It fills the first pod's volume from a backup on its standard
# input: see "Restore" in docs/kubernetes.md.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data-asofkv-0
  labels:
    app.kubernetes.io/name: asofkv
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 20Gi }
---
apiVersion: v1
kind: Pod
metadata:
  name: asofkv-restore
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    fsGroup: 65532
    seccompProfile:
      type: RuntimeDefault
  containers:
    - name: restore
      image: asofkv:latest # As in kustomization.yaml.
      imagePullPolicy: IfNotPresent
      args: [restore, "-"] # Add --at TIME to go back.
      stdin: true
      stdinOnce: true
      resources:
        requests: { memory: 1Gi }
        limits: { memory: 2Gi }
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
