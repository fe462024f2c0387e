# Searches and beacons of EPICS: Channel Access, then pvAccess. Replies and data are unicast between the pods.
# A pod with a /32 has no subnet to broadcast to, so its clients may need EPICS_CA_ADDR_LIST=255.255.255.255.
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: epics, namespace: feeds }
spec:
  address: 255.255.255.255
  ports: [5064, 5065, 5076]
