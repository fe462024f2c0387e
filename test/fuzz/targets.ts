import { advertisements } from './targets/advertisements.ts';
import { answers } from './targets/answers.ts';
import { bus } from './targets/bus.ts';
import { discovery } from './targets/discovery.ts';
import { frames } from './targets/frames.ts';
import { greetings } from './targets/greetings.ts';
import { lanReplies } from './targets/lan-replies.ts';
import { netlink } from './targets/netlink.ts';
import { packets } from './targets/packets.ts';
import { peering } from './targets/peering.ts';
import { records } from './targets/records.ts';
import { requests } from './targets/requests.ts';

export const TARGETS = [
  frames,
  peering,
  records,
  greetings,
  lanReplies,
  packets,
  netlink,
  requests,
  answers,
  discovery,
  bus,
  advertisements,
];
