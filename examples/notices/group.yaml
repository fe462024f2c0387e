# Pods that have joined 239.1.1.5 hear of its gaps on the port 5999. See docs/notices.md.
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: orders, namespace: feeds }
spec:
  address: 239.1.1.5
  delivery: Reliable
  noticePort: 5999
