# Every trade arrives, in order. Quotes and then depth are shed for a node whose link cannot carry them.
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: market, namespace: feeds }
spec:
  address: 239.1.2.1
  delivery: Reliable
  layeringPolicy: market-data
  sources:
    podSelector: { matchLabels: { app: exchange } }
---
apiVersion: grovecast.io/v1alpha1
kind: LayeringPolicy
metadata: { name: market-data, namespace: feeds }
spec:
  layers:
    - { name: trades, ports: [5000], guaranteed: true, history: { maxAge: 20s, maxBytes: 32Mi } }
    - { name: quotes, ports: [5001] }
    - { name: depth, ports: [5002], maxRate: 20M }
