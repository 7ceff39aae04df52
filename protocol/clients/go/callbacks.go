package logos

import "sync"

const maxQueuedCallbacks = 1024

// callback is one queued call of a user's function. It stands for count broadcasts on a topic, or
// for a progress report, which has no topic.
type callback struct {
	topic     string
	count     int
	run       func()
	onDropped func(int)
}

// callbacks runs a user's functions in order, on a goroutine of their own. The reader must never
// wait for them, because one may be waiting for a reply. If they fall behind, the oldest are
// dropped.
type callbacks struct {
	queue   chan callback
	mu      sync.Mutex
	dropped map[string]callback
}

func newCallbacks() *callbacks {
	return &callbacks{queue: make(chan callback, maxQueuedCallbacks), dropped: map[string]callback{}}
}

// add must be called only by the reader.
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
