package logos

import (
	"bufio"
	"encoding/json"
	"errors"
	"io/fs"
	"log"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const redialDelay = 50 * time.Millisecond

// send blocks while the router applies back-pressure, and does nothing on a closed connection. One
// Write is never interleaved with another, so send needs no lock.
func send(conn net.Conn, m message) {
	if line, err := encode(m); err == nil && conn != nil {
		_, _ = conn.Write(line)
	}
}

// stayConnected runs until the node is closed, or until there will be no router for it.
func (n *Node) stayConnected() {
	for {
		conn, token, err := n.dial()
		if conn != nil {
			err = n.serve(conn, token)
		}
		if err != nil {
			n.end(err)
		}
		select {
		case <-n.ended:
			close(n.callbacks.queue)
			return
		case <-time.After(redialDelay):
		}
	}
}

// dial returns neither a connection nor an error while the router is only restarting.
func (n *Node) dial() (net.Conn, string, *Error) {
	var record struct{ URL, Home string }
	text, err := os.ReadFile(filepath.Join(n.Home, "system.json"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, "", failure("not_running", "Logos is not running on %s.", n.Home)
	}
	token, err := os.ReadFile(filepath.Join(n.Home, "token"))
	if err != nil || json.Unmarshal(text, &record) != nil || record.URL == "" {
		return nil, "", nil
	}
	// A copy of a home has a copy of system.json, which describes the original's system.
	if isAnotherFolder(record.Home, n.Home) {
		return nil, "", failure("not_running", "Logos is not running on %s.", n.Home)
	}
	conn, _ := net.DialTimeout("tcp", strings.TrimPrefix(record.URL, "ws://"), 5*time.Second)
	return conn, strings.TrimSpace(string(token)), nil
}

func isAnotherFolder(recorded, home string) bool {
	original, err := os.Stat(recorded)
	if err != nil {
		return false
	}
	own, err := os.Stat(home)
	return err == nil && !os.SameFile(original, own)
}

func (n *Node) serve(conn net.Conn, token string) *Error {
	defer conn.Close()
	defer n.change(func() { n.conn = nil; n.failAttempts() })

	n.mu.Lock()
	register := message{Type: "register", Node: &n.self}
	for name, node := range n.bindings {
		if node == n.self.ID {
			register.Bound = append(register.Bound, name)
		}
	}
	n.mu.Unlock()
	send(conn, message{Type: "hello", Version: 1, Token: token})
	subscribed := n.sendTopics(conn)
	send(conn, register)

	awaited := map[string]bool{"snapshot": true, "registered": true}
	lines := bufio.NewScanner(conn)
	lines.Buffer(nil, maxFrameBytes+1)
	for lines.Scan() {
		var m message
		// A field of an unexpected type is one that this client does not know. The rest is decoded.
		var unknown *json.UnmarshalTypeError
		if err := json.Unmarshal(lines.Bytes(), &m); err != nil && !errors.As(err, &unknown) {
			continue
		}
		if (m.Type == "refused" || m.Type == "denied") && m.Error.Code != "timeout" {
			return m.Error
		}
		n.receive(m, conn)
		if !awaited[m.Type] {
			continue
		}
		if delete(awaited, m.Type); len(awaited) > 0 {
			continue
		}
		var closed, stale bool
		n.change(func() { n.conn, closed, stale = conn, n.closed != nil, len(n.topics) != subscribed })
		if closed {
			break
		}
		if stale {
			n.sendTopics(conn)
		}
	}
	return nil
}

// receive never writes: if both ends waited to write, neither would read.
func (n *Node) receive(m message, conn net.Conn) {
	switch m.Type {
	case "snapshot", "online", "offline":
		n.change(func() { n.applyEvent(m) })
	case "call":
		n.answer(m, conn)
	case "cancel":
		n.stopRun(m.ID, failure("cancelled", "The call was cancelled."))
	case "release":
		n.mu.Lock()
		n.forget(m.Caller, m.UpTo)
		n.mu.Unlock()
	case "reply", "progress":
		n.settle(m)
	case "broadcast", "dropped":
		n.deliver(m)
	case "skipped":
		log.Printf("The router skipped a message: %v", m.Error)
	}
}

func (n *Node) applyEvent(event message) {
	before := n.bindings
	if event.Type == "snapshot" {
		n.nodes, before = event.Nodes, map[string]string{}
		for _, pair := range event.Bindings {
			before[pair[0]] = pair[1]
		}
	} else if event.Type == "offline" {
		if i := indexOf(n.nodes, event.ID); i >= 0 {
			n.nodes = append(n.nodes[:i], n.nodes[i+1:]...)
		}
	} else if i := indexOf(n.nodes, event.Node.ID); i >= 0 {
		n.nodes[i] = *event.Node
	} else {
		n.nodes = append(n.nodes, *event.Node)
	}
	n.bindings = map[string]string{}
	for _, node := range n.nodes {
		for _, offer := range node.Provides {
			if n.bindings[offer.Name] == "" || before[offer.Name] == node.ID {
				n.bindings[offer.Name] = node.ID
			}
		}
	}
	if i := indexOf(n.nodes, "supervisor"); i >= 0 && n.nodes[i].Expects != nil {
		n.expected, n.approval = n.nodes[i].Expects, n.nodes[i].Approval
		n.applyPreferences()
	}
}

// applyPreferences goes backwards, so that the supervisor's first choice is applied last and wins.
func (n *Node) applyPreferences() {
	for i := len(n.expected) - 1; i >= 0; i-- {
		expected := n.expected[i]
		if at := indexOf(n.nodes, expected.ID); at >= 0 {
			for _, offer := range n.nodes[at].Provides {
				n.bindings[offer.Name] = expected.ID
			}
		} else if expected.Reserved {
			for _, offer := range expected.Provides {
				delete(n.bindings, offer.Name)
			}
		}
	}
}

func indexOf(rows []row, id string) int {
	for i := range rows {
		if rows[i].ID == id {
			return i
		}
	}
	return -1
}
