import java.net.*; // java Notices.java 239.1.1.5 5999

class Notices {
  public static void main(String[] args) throws Exception {
    var group = new InetSocketAddress(args[0], Integer.parseInt(args[1]));
    var notices = new MulticastSocket(group); // The group's address keeps unicast out.
    notices.joinGroup(group, null);
    for (var packet = new DatagramPacket(new byte[2048], 2048); ; ) {
      notices.receive(packet);
      if (packet.getSocketAddress().equals(new InetSocketAddress("192.0.0.8", 0))) // From the agent.
        System.out.println(new String(packet.getData(), 0, packet.getLength(), "UTF-8"));
    }
  }
}
