# The namespaces labelled team=desk may read the group quotes of feeds, and the namespace desk does.
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: quotes, namespace: feeds }
spec:
  address: 239.1.1.4
  receivers:
    namespaceSelector: { matchLabels: { team: desk } }
---
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: quotes, namespace: desk }
spec:
  import: { namespace: feeds, name: quotes }
