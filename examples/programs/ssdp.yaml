# Searches and announcements of UPnP. Replies are unicast between the pods.
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: ssdp, namespace: feeds }
spec:
  address: 239.255.255.250
  ports: [1900]
