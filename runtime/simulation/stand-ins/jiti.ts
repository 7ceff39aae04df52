/** A spare loads jiti ahead of time, but no simulated process transpiles a file. */
export function jitiAt(): void {}
