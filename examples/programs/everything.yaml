# All multicast among the pods of one namespace, with no address to look up. Leave the second group out if they have no IPv6.
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: everything, namespace: feeds }
spec:
  address: 224.0.0.0/4
---
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: everything6, namespace: feeds }
spec:
  address: ff00::/8
