import json, socket, sys  # python3 notices.py 239.1.1.5 5999

group, port = sys.argv[1], int(sys.argv[2])
notices = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
notices.bind((group, port))  # The group's address keeps unicast out.
notices.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + bytes(4))
while True:
    data, sender = notices.recvfrom(2048)
    if sender == ("192.0.0.8", 0) and (notice := json.loads(data))["version"] == 1:  # From the agent.
        print(json.dumps(notice), flush=True)
