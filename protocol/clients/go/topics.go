package logos

import (
	"encoding/json"
	"net"
	"regexp"
)

var topicName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

type subscriber struct {
	onData    func(json.RawMessage)
	onDropped func(int)
}

// Subscribe sets a topic's callbacks. If onDropped is not nil, it receives the count when a full
// queue has lost some broadcasts.
func (n *Node) Subscribe(topic string, onData func(json.RawMessage), onDropped func(int)) error {
	if err := checkTopic(topic); err != nil {
		return err
	}
	n.mu.Lock()
	n.topics[topic] = subscriber{onData, onDropped}
	n.mu.Unlock()
	n.sendTopics(n.connection())
	return nil
}

// Publish broadcasts to a topic's subscribers, and never waits for them. A broadcast may be lost.
func (n *Node) Publish(topic string, data any) error {
	if err := checkTopic(topic); err != nil {
		return err
	}
	text, err := portable(data, "The broadcast")
	if err != nil {
		return err
	}
	send(n.connection(), message{Type: "broadcast", From: n.self.ID, Topic: topic, Data: text})
	return nil
}

func checkTopic(topic string) error {
	if topicName.MatchString(topic) {
		return nil
	}
	return failure("bad_usage", "A topic is 1 to 64 letters, digits, dots, dashes and underscores.")
}

func (n *Node) connection() net.Conn {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.conn
}

// sendTopics returns how many topics it sent. If another was added meanwhile, it sends them all
// again.
func (n *Node) sendTopics(conn net.Conn) (sent int) {
	for {
		var topics []string
		n.mu.Lock()
		for topic := range n.topics {
			topics = append(topics, topic)
		}
		n.mu.Unlock()
		if len(topics) == sent {
			return sent
		}
		send(conn, message{Type: "subscribe", Topics: topics})
		sent = len(topics)
	}
}

func (n *Node) deliver(m message) {
	n.mu.Lock()
	to := n.topics[m.Topic]
	n.mu.Unlock()
	if m.Type == "broadcast" && to.onData != nil {
		n.callbacks.add(callback{m.Topic, 1, func() { to.onData(m.Data) }, to.onDropped})
	} else if m.Type == "dropped" && to.onDropped != nil {
		n.callbacks.add(callback{m.Topic, m.Count, func() { to.onDropped(m.Count) }, to.onDropped})
	}
}
