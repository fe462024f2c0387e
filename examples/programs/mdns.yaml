# Multicast DNS among the pods of one namespace. Leave the second group out if they have no IPv6.
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: mdns, namespace: feeds }
spec:
  address: 224.0.0.251
  ports: [5353]
---
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: mdns6, namespace: feeds }
spec:
  address: ff02::fb
  ports: [5353]
