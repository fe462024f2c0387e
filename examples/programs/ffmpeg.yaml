# Send with `ffmpeg -re -i FILE -f mpegts 'udp://239.1.5.1:1234?pkt_size=1316'`, and play udp://239.1.5.1:1234.
# One lost datagram shows in the picture, so losses are repaired.
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: television, namespace: feeds }
spec:
  address: 239.1.5.1
  ports: [1234]
  delivery: Reliable
