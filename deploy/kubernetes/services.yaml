# For clients. Any node serves any request.
apiVersion: v1
kind: Service
metadata:
  name: asofkv
spec:
  ports:
    - { name: resp, port: 6379, targetPort: resp }
    - { name: grpc, port: 7379, targetPort: grpc }
    - { name: http, port: 8379, targetPort: http }
---
# Gives each pod a name. The pods need each other's in order to become ready.
apiVersion: v1
kind: Service
metadata:
  name: asofkv-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  ports:
    - { name: peer, port: 9379, targetPort: peer }
