# Needs the Secret `asofkv`, with the keys `password` and `peer-secret`: see docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - statefulset.yaml
  - services.yaml
  - disruption-budget.yaml

labels:
  - pairs:
      app.kubernetes.io/name: asofkv
    includeSelectors: true

images:
  - name: asofkv
    newName: asofkv # Where you have pushed what `make image` built.
    newTag: latest

replicas:
  - name: asofkv
    count: 3 # At least 3. Before you lower it, read "Scale" in docs/kubernetes.md.
