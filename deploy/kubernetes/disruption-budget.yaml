apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: asofkv
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: asofkv
