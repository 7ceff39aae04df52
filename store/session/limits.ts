// The limits that keep a session's state small and its load short. They are in a file of their own
// because the simulator replaces them with tiny ones, so that its short sessions reach them.

/** How many recorded requests a state keeps in memory. An older one is looked up by its tag. */
export const requestsInMemory = 100;

/** A checkpoint is due after this many entries, or after this many characters of entries. */
export const checkpointEvery = { entries: 128, chars: 256 * 1024 };

/** The entries between two checkpoints are at least this many times as large as the second. */
export const checkpointSpacing = 1;

/** Fewer characters of messages stay in the checkpoint, since an attachment costs a commit and a read. */
export const minAttachmentChars = 16 * 1024;
