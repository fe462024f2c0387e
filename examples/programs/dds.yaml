# The default address of DDS and ROS 2, for discovery and for data with several readers. The rest is unicast between the pods.
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: dds, namespace: feeds }
spec:
  address: 239.255.0.1
