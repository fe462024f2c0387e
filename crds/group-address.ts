import { z } from 'zod';
import { BROADCAST_PATTERN, CATCH_ALL_PATTERN, MULTICAST_PATTERN, WORD } from './ip.ts';
import { matching, notMatching, withRules } from './rules.ts';
import { EIGHT_GROUPS } from './unicast-address.ts';

const IPV4 = `${MULTICAST_PATTERN}(/([89]|[12][0-9]|3[0-2]))?`;
const IPV6 = `[fF]{2}[0-9a-fA-F]{2}((:${WORD}){7}|(:${WORD}){0,6}::(${WORD}(:${WORD}){0,5})?)(/(9[6-9]|1[01][0-9]|12[0-8]))?`;
const LINK_SCOPE = '[fF]{2}.2';

/** One address, whether or not a group may have it. */
export const isMulticastAddress = (text: string): boolean =>
  new RegExp(`^${MULTICAST_PATTERN}$`).test(text) ||
  (/^ff[0-9a-f]{2}:/i.test(text) && z.ipv6().safeParse(text).success);

export const groupAddress = withRules(
  z.string().max(64),
  matching(
    `^(${IPV4}|${IPV6}|${CATCH_ALL_PATTERN}|${BROADCAST_PATTERN})$`,
    'must be a multicast address or range, such as 239.1.1.1, 239.1.0.0/16, ff3e::1 or ff3e::/112, or 255.255.255.255 for broadcast, also to a subnet; a range is at most a /8 or a /96, except that 224.0.0.0/4 and ff00::/8 stand for all addresses',
  ),
  EIGHT_GROUPS,
  notMatching('^[fF]{2}.[01]:[^/]*(/...?)?$', 'must not have a scope below link-local (ff02::)'),
  notMatching(`^(224[.]0[.]0[.].*/(2[4-9]|3.)|${LINK_SCOPE}:.*/.*)$`, 'must be one address if it is link-local'),
  notMatching(
    `^(224[.]0[.]0[.](0|2|22|254)|${LINK_SCOPE}(:0*)*:0*(2|16|1:[fF]{2}..:${WORD})?|[fF]{2}[^0]2(:0*)*:0*1)$`,
    'must not be an address of IGMP, MLD, neighbour discovery or Grovecast itself',
  ),
);
