// A simulated session has few entries. With these limits it still saves checkpoints all the time,
// and must look up nearly every request that is sent again.
export const requestsInMemory = 1;
export const checkpointEvery = { entries: 5, chars: Infinity };
export const checkpointSpacing = 0;
export const minAttachmentChars = 400;
