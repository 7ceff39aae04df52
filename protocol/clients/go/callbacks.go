package logos

import "sync"

const maxQueuedCallbacks = 1024

// callback stands for count broadcasts on a topic, or for progress, which has no topic.
type callback struct {
	topic     string
	count     int
	run       func()
	onDropped func(int)
}

// callbacks runs a user's functions in order, apart from the reader, which must never wait for
// them: one of them may be waiting for a reply. When they fall behind, the oldest are dropped.
type callbacks struct {
	queue   chan callback
	mu      sync.Mutex
	dropped map[string]callback
}

func newCallbacks() *callbacks {
	return &callbacks{queue: make(chan callback, maxQueuedCallbacks), dropped: map[string]callback{}}
}

// add is called by the reader alone.
func (c *callbacks) add(next callback) {
	if len(c.queue) == cap(c.queue) {
		c.mu.Lock()
		select {
		case oldest := <-c.queue:
			oldest.count += c.dropped[oldest.topic].count
			c.dropped[oldest.topic] = oldest
		default:
		}
		c.mu.Unlock()
	}
	c.queue <- next
}

func (c *callbacks) serve() {
	for next := range c.queue {
		next.run()
		c.mu.Lock()
		dropped := c.dropped
		c.dropped = map[string]callback{}
		c.mu.Unlock()
		for _, lost := range dropped {
			if lost.onDropped != nil {
				lost.onDropped(lost.count)
			}
		}
	}
}
