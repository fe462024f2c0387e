# Lets pods wake the machines of a LAN, as with `wakeonlan 02:00:00:00:00:01`.
# The OverlayFleet needs an external network `floor` that lists this namespace.
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: wake-on-lan, namespace: feeds }
spec:
  address: 255.255.255.255
  ports: [9]
  external: { network: floor, direction: Out }
