/** How often the host must call `Overlay.handleTick`. Every other interval is a multiple of it. */
export const TICK_MS = 50;

/** On paths whose round trip is longer than this, pings are one round trip apart, up to a refresh. */
export const PING_INTERVAL_MS = 150;
export const DOWN_PING_INTERVAL_MS = 500;
/** Counted in pings and not in time, so that a stall of our own never condemns a peer. */
export const PINGS_MISSED_UNTIL_DOWN = 4;
/** A child that has left out this many no longer takes up a place, so that its orphans find room when they arrive. */
export const PINGS_UNTIL_CHILD_SILENT = 3;
export const PEER_MEMORY_MS = 5_000;
export const LOSS_WINDOW_PINGS = 100;

export const RETRY_MS = 100;
export const REFRESH_MS = 1_000;
/** Colours and ignores are soft state: they end when three refreshes have been missed. */
export const SOFT_STATE_MS = 3_500;
/** Bounds the data that a node gets after its `leave` was lost. A child repeats an unanswered refresh many times before. */
export const CHILD_TIMEOUT_MS = 2_500;
/** A node that says it is no member may have just restarted, and be one again in a moment. */
export const IGNORE_NONMEMBER_MS = 300;
/** How long the edge to the old parent outlives a switch, beyond what round trips add. */
export const SWITCH_OVERLAP_MS = 300;
/** How long a node that leaves waits for its children to move. */
export const HANDOVER_MS = 2_000;

export const STANDBY_PROBE_MS = 3_000;
/** How long a node keeps away from a parent that it has left for a better one. */
export const SHUN_MS = 30_000;

/** Frames a second that are sampled over a tentative link, roughly. */
export const SAMPLES_PER_SECOND = 3;
/** Half of them decide a trial whose lead is twice the least. */
export const SAMPLES_PER_TRIAL = 8;
/** A node names its neighbours to one tester in this time, or all of a large group would climb to its top. */
export const REFERRAL_INTERVAL_MS = 2_000;
export const TRIAL_TIMEOUT_MS = 15_000;
/** The longest pause between trials, reached when none has found a better parent for a while. */
export const MAX_TRIAL_PAUSE_MS = 30_000;
/**
 * The least lead for which a node changes its parent. It lies above what a busy processor adds to a hop. Where the round trip
 * to the parent shows that the delays are the network's, it is a twelfth of the round trip, and at least half of this.
 */
export const MIN_LEAD_MS = 15;

export const LOSSPRINT_INTERVAL_MS = 500;
/** An edge's loss is judged on no fewer frames. */
export const MIN_JUDGED_FRAMES = 16;
export const HIGH_LOSS = 0.05;
export const MAX_TOLERATED_LOSS = 0.3;
/** A round trip that has grown by this much toward most children means that this node's own link is filling. */
export const HIGH_QUEUE_MS = 100;
/** Bad lossprints in a row before a kick-out, if most children share the loss, and if one has it alone. */
export const SHARED_STRIKES = 2;
export const LONE_STRIKES = 5;
/** How long a child that was kicked out has to find a parent, before its loss is put up with. */
export const KICK_PATIENCE_MS = 4_000;
/** How long a lowered fan-out limit lasts before it rises by one a minute. The time doubles whenever the loss returns. */
export const HOLD_MS = { lone: 60_000, shared: 900_000 };
export const MAX_HOLD_MS = 4 * 3_600_000;

/** How long loss that a kick-out has not cured is put up with, and the least that a node rests after three escapes in a row. */
export const TOLERANCE_MS = 30_000;
/** A node that has children waits this many round trips before it takes another that could do without it. */
export const GROWTH_ROUND_TRIPS = 12;

/** Copies are asked for only while a flow has had a frame this recently. */
export const FLOW_IDLE_MS = 10_000;
export const REMEMBERED_TAGS = 8;
export const HOP_LIMIT = 64;

export const SURVEY_INTERVAL_MS = 10_000;
export const SURVEY_SAMPLES = 4;

/** A node stays on a tree this long after its pods last sent. */
export const SENDER_LINGER_MS = 30_000;
/** A new sender that finds no receiver waits this long for one whose join is under way. */
export const RECEIVER_GRACE_MS = 100;
/** A new sender goes ahead after this long, attached or not. */
export const ATTACH_TIMEOUT_MS = 3_000;

export const STREAM_IDLE_MS = 120_000;
export const REPLAY_WINDOW_FRAMES = 8_192;

export const MAX_IGNORED = 16;
export const MAX_CANDIDATES = 16;
/** Tentative links that a node opens, and that it serves. */
export const MAX_TRIALS = 3;
export const MAX_TESTERS = 5;
export const MAX_PAINTERS_PER_NOTIFY = 8;
export const MAX_LOSSPRINT_WINDOWS = 16;
export const MAX_COPIES_PER_REQUEST = 64;
export const MAX_PASSAGES = 100_000;
export const MAX_REFLECTED_FLOWS = 16_384;
export const MAX_REDIRECTS = 255;
export const MAX_COLORS_PER_ENTRY = 16;
export const MAX_PAINT_ENTRIES = 100_000;
export const MAX_STREAMS_PER_GROUP = 8_192;
export const MAX_CONTROL_ORIGINS = 16_384;
export const MAX_PARTIAL_PACKETS = 8;
export const MAX_PACKET_BYTES = 65_535;
export const MAX_FRAME_BYTES = 65_507;
