apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: asofkv
spec:
  template:
    metadata:
      annotations:
        prometheus.io/scheme: https
    spec:
      containers:
        - name: asofkv
          env:
            # A patch puts these first, and a value can refer only to the variables before it.
            - { name: ASOFKV_NAME }
            - { name: NAMESPACE }
            - { name: DOMAIN }
            - { name: ASOFKV_ENDPOINTS, value: "$(ASOFKV_NAME).$(DOMAIN):7379" }
            - { name: ASOFKV_TLS_CERT, value: /etc/asofkv/tls/tls.crt }
            - { name: ASOFKV_TLS_KEY, value: /etc/asofkv/tls/tls.key }
            - { name: ASOFKV_TLS_CA, value: /etc/asofkv/tls/ca.crt }
            - { name: ASOFKV_PEER_TLS_CERT, value: /etc/asofkv/peer-tls/tls.crt }
            - { name: ASOFKV_PEER_TLS_KEY, value: /etc/asofkv/peer-tls/tls.key }
            - { name: ASOFKV_PEER_TLS_CA, value: /etc/asofkv/peer-tls/ca.crt }
          startupProbe:
            httpGet: { scheme: HTTPS }
          livenessProbe:
            httpGet: { scheme: HTTPS }
          readinessProbe:
            httpGet: { scheme: HTTPS }
          volumeMounts:
            - { name: tls, mountPath: /etc/asofkv/tls, readOnly: true }
            - { name: peer-tls, mountPath: /etc/asofkv/peer-tls, readOnly: true }
      volumes:
        - name: tls
          secret: { secretName: asofkv-tls, defaultMode: 288 }
        - name: peer-tls
          secret: { secretName: asofkv-peer-tls, defaultMode: 288 }
