apiVersion: v1
kind: ServiceAccount
metadata: {{- include "asofkv.metadata" . | nindent 2 }}
  {{- with .Values.serviceAccountAnnotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "asofkv.metadata" . | nindent 2 }}
rules:
  # The desired number of replicas.
  - { apiGroups: [apps], resources: [statefulsets], resourceNames: [{{ .Release.Name }}], verbs: [get] }
  # The other pods' addresses, which the cluster's DNS would cache for too long.
  - { apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list] }
  # Whether this namespace is being deleted, in which case no pod waits for another.
  - { apiGroups: [""], resources: [namespaces], verbs: [get] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "asofkv.metadata" . | nindent 2 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ .Release.Name }} }
subjects:
  - { kind: ServiceAccount, name: {{ .Release.Name }} }
