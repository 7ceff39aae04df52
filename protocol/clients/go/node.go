// Package logos makes a Go program a node on a Logos bus, with the standard library alone.
package logos

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"net"
	"os"
	"os/signal"
	"strconv"
	"sync"
	"syscall"
	"time"
)

const stopGrace = 5 * time.Second

// Node is one member of the bus. A plugin calls Run. Any other program calls Connect and Close.
type Node struct {
	// Home is the folder of the system to join. New takes it from LOGOS_HOME, or else ".logos".
	Home string

	self      row
	mounted   bool
	callbacks *callbacks
	ended     chan struct{}

	mu       sync.Mutex
	changed  chan struct{} // Closed at the next change to the six fields below, and then replaced.
	conn     net.Conn      // Set while the table is up to date and this node is in it.
	closed   *Error
	nodes    []row
	bindings map[string]string
	expected []row    // The nodes that the supervisor keeps alive, once it has listed them.
	approval [][2]any // The supervisor's rules on which tools need approval.
	topics   map[string]subscriber
	caller
	provider
}

// New makes a node that has not joined yet.
func New() *Node {
	incarnation := uniqueID()
	epoch, _ := strconv.ParseInt(os.Getenv("LOGOS_EPOCH"), 10, 64)
	n := &Node{
		Home:      ".logos",
		self:      row{ID: "go:" + incarnation, Role: "harness", Provides: []capability{}},
		callbacks: newCallbacks(),
		ended:     make(chan struct{}),
		changed:   make(chan struct{}),
		topics:    map[string]subscriber{},
		caller:    newCaller(),
		provider:  newProvider(),
	}
	n.self.Incarnation, n.self.Epoch, n.self.PID = incarnation, epoch, os.Getpid()
	if home := os.Getenv("LOGOS_HOME"); home != "" {
		n.Home = home
	}
	if id := os.Getenv("LOGOS_NODE"); id != "" {
		n.self.ID, n.mounted = id, true
		// Unset the variable, so that a program which this one starts does not claim the same id.
		_ = os.Unsetenv("LOGOS_NODE")
	}
	return n
}

func uniqueID() string {
	var random [10]byte
	if _, err := rand.Read(random[:]); err != nil {
		panic(err)
	}
	return hex.EncodeToString(random[:])
}

// Connect joins the bus, once. The node then finds each new router by itself.
func (n *Node) Connect(ctx context.Context) error {
	go n.stayConnected()
	go n.callbacks.serve()
	if err := n.until(ctx, func() (bool, *Error) { return n.conn != nil, nil }); err != nil {
		n.end(err)
		return err
	}
	return nil
}

// Close lets running calls finish, and leaves.
func (n *Node) Close() {
	n.drain()
	n.end(failure("not_running", "This node was closed."))
}

// Run serves the tools until SIGTERM or an interrupt, and lets running calls finish.
func (n *Node) Run() error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	if n.mounted {
		go n.stopWhenOrphaned(stop)
	}
	if err := n.Connect(ctx); err != nil {
		return err
	}
	defer n.Close()
	select {
	case <-ctx.Done():
		return nil
	case <-n.ended:
		return n.closed
	}
}

// stopWhenOrphaned stops this process after LOGOS_ORPHAN_MS without a router. It covers the case
// where no Node process has outlived the supervisor to do so.
func (n *Node) stopWhenOrphaned(stop func()) {
	const pollInterval = 100 * time.Millisecond
	graceMs, err := strconv.ParseInt(os.Getenv("LOGOS_ORPHAN_MS"), 10, 64)
	if err != nil {
		graceMs = 30_000
	}
	for orphanedFor := time.Duration(0); orphanedFor.Milliseconds() < graceMs; orphanedFor += pollInterval {
		time.Sleep(pollInterval)
		if n.connection() != nil {
			orphanedFor = -pollInterval
		}
	}
	stop()
	time.Sleep(stopGrace)
	os.Exit(1)
}

func (n *Node) end(why *Error) {
	n.change(func() {
		if n.closed != nil {
			return
		}
		n.closed = why
		close(n.ended)
		if n.conn != nil {
			_ = n.conn.Close()
		}
	})
}

func (n *Node) change(apply func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	apply()
	close(n.changed)
	n.changed = make(chan struct{})
}

// until waits for test to return true. The test is run under the lock, now and at each change.
func (n *Node) until(ctx context.Context, test func() (bool, *Error)) *Error {
	for ctx.Err() == nil {
		n.mu.Lock()
		done, err, changed := false, n.closed, n.changed
		if err == nil {
			done, err = test()
		}
		n.mu.Unlock()
		if done || err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return stopped(ctx)
}

func stopped(ctx context.Context) *Error {
	if ctx.Err() == context.DeadlineExceeded {
		return failure("timeout", "There was no answer in time.")
	}
	return failure("cancelled", "The call was cancelled.")
}
