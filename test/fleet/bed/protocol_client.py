"""A client written from docs/client-protocol.md alone. It runs the scenario that its argument names, and prints what it sees as JSON."""

import collections
import json
import socket
import struct
import sys

NOTE, MESSAGE, CREDIT = 1, 2, 3
WINDOW, COST, CREDIT_AT = 4194304, 64, 256 * 1024
AGENT_GROUP = ("224.0.0.254", 7473)


class Failed(Exception):
    pass


def discover():
    with open("/proc/net/route") as routes:
        gateway = next(row[2] for row in map(str.split, routes) if row[1] == "00000000")
    question = json.dumps({"version": 1, "gateway": socket.inet_ntoa(bytes.fromhex(gateway)[::-1])})
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as asker:
        asker.settimeout(0.1)
        for _ in range(300):
            asker.sendto(question.encode(), AGENT_GROUP)
            try:
                data, (source, _) = asker.recvfrom(1024)
            except socket.timeout:
                continue
            if source == "192.0.0.8":
                answer = json.loads(data)
                return answer["host"], answer["port"]
    raise Failed("no agent answers")


class Client:
    def __init__(self):
        self.socket = socket.create_connection(discover())
        self.unread = bytearray()
        self.inboxes = collections.defaultdict(collections.deque)
        self.unconfirmed = collections.Counter()
        self.taken = collections.Counter()
        self.last_channel = 0
        hello = self.take(0)
        assert (hello["type"], hello["version"]) == ("hello", 1)
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as prover:
            prover.bind((self.socket.getsockname()[0], 0))
            self.socket.settimeout(0.1)
            while not self.inboxes[0]:
                prover.sendto(hello["nonce"].encode(), AGENT_GROUP)
                try:
                    self.read()
                except socket.timeout:
                    pass
        self.socket.settimeout(60)
        self.welcome = self.take(0)

    def read(self):
        data = self.socket.recv(1 << 16)
        if not data:
            raise EOFError
        self.unread += data
        while len(self.unread) >= 9:
            length, kind, channel = struct.unpack_from(">IBI", self.unread)
            if len(self.unread) < 9 + length:
                break
            body = bytes(self.unread[9 : 9 + length])
            del self.unread[: 9 + length]
            if kind == CREDIT:
                self.unconfirmed[channel] -= int.from_bytes(body, "big")
            elif kind in (NOTE, MESSAGE):
                self.inboxes[channel].append(json.loads(body) if kind == NOTE else body)

    def write(self, kind, channel, body):
        self.socket.sendall(struct.pack(">IBI", len(body), kind, channel) + body)

    def tell(self, channel, **note):
        self.write(NOTE, channel, json.dumps(note).encode())

    def take(self, channel):
        """Returns the channel's next note as a dict, or its next message as bytes."""
        while not self.inboxes[channel]:
            self.read()
        item = self.inboxes[channel].popleft()
        if isinstance(item, dict) and item["type"] == "failed":
            raise Failed(item["code"])
        return item

    def open(self, op, group="ticks", **fields):
        self.last_channel += 2
        self.tell(self.last_channel, type="open", op=op, group=group, **fields)
        return self.last_channel, self.take(self.last_channel)["group"]

    def send(self, channel, body):
        while self.unconfirmed[channel] >= WINDOW:
            self.read()
        self.unconfirmed[channel] += len(body) + COST
        self.write(MESSAGE, channel, body)

    def flush(self, channel):
        while self.unconfirmed[channel] > 0:
            self.read()

    def credit(self, channel, amount):
        self.taken[channel] += amount
        if self.taken[channel] >= CREDIT_AT:
            self.write(CREDIT, channel, struct.pack(">I", self.taken.pop(channel)))


def show(**values):
    print(json.dumps(values), flush=True)


def publish(client, count, size):
    channel, group = client.open("publish")
    for number in range(int(count)):
        client.send(channel, struct.pack(">HB", 5000, 0) + str(number).encode().ljust(int(size)))
    client.flush(channel)
    show(welcome=client.welcome, group=group)


def subscribe(client):
    channel, _ = client.open("subscribe", order="source")
    while True:
        item = client.take(channel)
        if isinstance(item, dict):
            show(**item)
            continue
        source, _, port, layer = struct.unpack_from(">4sHHB", item)
        show(source=socket.inet_ntoa(source), port=port, layer=layer, number=int(item[9:]))
        client.credit(channel, len(item) + COST)


def echo(client):
    """Returns one datagram to its sender, and answers one stream with the number of its bytes."""
    port, _ = client.open("bind", port="echo")
    listener, _ = client.open("listen", port="count")
    show(listening=True)
    client.send(port, client.take(port))
    stream, total = client.take(listener)["channel"], 0
    while isinstance(item := client.take(stream), bytes):
        total += len(item)
        client.credit(stream, len(item))
    client.send(stream, str(total).encode())
    client.tell(stream, type="end")
    client.flush(stream)
    client.tell(stream, type="close")


def call(client, node, kibibytes):
    client.tell(client.open("locate", node=node)[0], type="close")
    port, _ = client.open("bind", port="caller")
    address = f"{node}:echo".encode()
    client.send(port, struct.pack(">H", len(address)) + address + b"hello")
    answer = client.take(port)
    end = 2 + int.from_bytes(answer[:2], "big")
    stream, _ = client.open("connect", node=node, port="count")
    for _ in range(int(kibibytes) // 64):
        client.send(stream, bytes(64 * 1024))
    client.tell(stream, type="end")
    show(sender=answer[2:end].decode(), echo=answer[end:].decode(), counted=int(client.take(stream)), last=client.take(stream))


def err(client):
    def code_of(action):
        try:
            action()
        except Failed as failure:
            return str(failure)

    client.open("bind", port="taken")
    codes = [
        code_of(lambda: client.open("publish", group="nothing")),
        code_of(lambda: client.open("locate", node="nowhere")),
        code_of(lambda: client.open("bind", port="taken")),
        code_of(lambda: client.open("connect", node=client.welcome["node"], port="closed")),
        code_of(lambda: client.open("unheard-of")),
    ]
    client.write(99, 0, b"a kind of a later version")
    codes.append(code_of(lambda: client.open("publish", unknown="field")))
    client.tell(3, type="open", op="publish", group="ticks")
    show(codes=codes, connection=code_of(lambda: client.take(0)))


{each.__name__: each for each in (publish, subscribe, echo, call, err)}[sys.argv[1]](Client(), *sys.argv[2:])
