package logos

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"strings"
	"time"
)

const (
	defaultTimeout = 2 * time.Minute
	maxTimeoutMs   = 1<<31 - 1
	maxInFlight    = 256
	maxDeaths      = 4
)

// caller is the state of a node's outgoing calls. The node's lock guards it.
type caller struct {
	attempts map[string]*outgoingCall
	limiters map[string]chan struct{}
	// holders maps each caller to the providers that retain its results, and the last call sent to
	// each.
	holders  map[string]map[string]int64
	finished map[int64]bool // This node's own calls that have ended ahead of an older one.
	released int64
	lastCall int64
}

func newCaller() caller {
	return caller{
		attempts: map[string]*outgoingCall{},
		limiters: map[string]chan struct{}{},
		holders:  map[string]map[string]int64{},
		finished: map[int64]bool{},
	}
}

type outgoingCall struct {
	message
	offer            capability
	stream           string
	mayRerun         bool // The call is made by a tool that would make it again after a death.
	written          chan struct{}
	reached          bool   // The call may have reached its provider.
	lastIncarnation  string // The provider's incarnation at the last attempt.
	lostIncarnations map[string]bool
	reply            chan message
	onProgress       func(json.RawMessage)
}

type progressKey struct{}

// WithProgress returns a context under which calls pass their tools' progress reports to
// onProgress.
func WithProgress(ctx context.Context, onProgress func(json.RawMessage)) context.Context {
	return context.WithValue(ctx, progressKey{}, onProgress)
}

// Call calls a tool and decodes its result into result, unless that is nil. It waits for a
// provider that is being restarted. Under a tool's own context, the call is not repeated if that
// tool runs again after a death.
func (n *Node) Call(ctx context.Context, name string, args, result any) error {
	if args == nil {
		args = struct{}{}
	}
	text, err := portable(args, "The input of "+name)
	if err != nil {
		return err
	}
	call := &outgoingCall{message: message{Type: "call", From: n.self.ID, Name: name, Args: text}}
	call.lostIncarnations = map[string]bool{}
	call.onProgress, _ = ctx.Value(progressKey{}).(func(json.RawMessage))
	n.mu.Lock()
	if parent := runOf(ctx); parent != nil {
		parent.callsMade[name]++
		call.ID = fmt.Sprintf("%s/%s.%d", parent.key, name, parent.callsMade[name])
		call.Session, call.Approved = parent.session, parent.approved
		call.mayRerun = parent.effect != Outward
	} else {
		n.lastCall++
		call.ID = fmt.Sprintf("%s:%d", n.self.Incarnation, n.lastCall)
		defer n.finish(n.lastCall)
	}
	n.mu.Unlock()
	if strings.Count(call.ID, "/") > 8 {
		return failure("too_large", "Tools may call tools only 8 deep.")
	}

	reply, err := n.sendUntilAnswered(ctx, call)
	if err != nil && call.reached {
		go func() {
			<-call.written
			send(n.connection(), message{Type: "cancel", From: call.From, To: call.To, ID: call.ID})
		}()
		if call.offer.Effect != Read {
			err = outcomeUnknown(err)
		}
	}
	switch {
	case err != nil:
		return err
	case reply.Error != nil:
		return reply.Error
	case result == nil:
		return nil
	}
	return json.Unmarshal(reply.Result, result)
}

// sendUntilAnswered waits while a call's provider is away, and retries the call under the same id.
func (n *Node) sendUntilAnswered(ctx context.Context, call *outgoingCall) (message, *Error) {
	var limiter chan struct{}
	if err := n.until(ctx, func() (bool, *Error) {
		if n.expected == nil {
			return false, nil
		}
		err := n.route(call)
		// Each depth has its own limiter, so that no call takes a slot that its nested calls need.
		key := fmt.Sprint(strings.Count(call.ID, "/"), " ", call.To)
		if n.limiters[key] == nil {
			n.limiters[key] = make(chan struct{}, maxInFlight)
		}
		limiter = n.limiters[key]
		return true, err
	}); err != nil {
		return message{}, err
	}
	if _, limited := ctx.Deadline(); !limited {
		timeout := time.Duration(call.offer.TimeoutMs) * time.Millisecond
		if timeout == 0 {
			timeout = defaultTimeout
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	select {
	case limiter <- struct{}{}:
		defer func() { <-limiter }()
	case <-ctx.Done():
		return message{}, stopped(ctx)
	}
	defer func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.attempts, call.ID)
	}()

	var seen chan struct{}
	for {
		var conn net.Conn
		if err := n.until(ctx, func() (bool, *Error) {
			if n.conn == nil || n.changed == seen {
				return false, nil
			}
			conn, seen = n.conn, n.changed
			return n.prepare(call)
		}); err != nil {
			return message{}, err
		}
		deadline, _ := ctx.Deadline()
		if call.TimeoutMs = time.Until(deadline).Milliseconds() + 1; call.TimeoutMs > maxTimeoutMs {
			call.TimeoutMs = maxTimeoutMs
		}
		reached := call.reached
		call.reached = true
		// Write in a goroutine, so that the deadline applies even if the router reads nothing.
		call.written = make(chan struct{})
		go func(m message, written chan struct{}) {
			send(conn, m)
			close(written)
		}(call.message, call.written)
		select {
		case reply := <-call.reply:
			switch err := reply.Error; {
			case err != nil && (err.Code == "no_recipient" || err.Code == "stopping"):
				call.reached = reached
			case err == nil || err.Code != "link_lost":
				return reply, nil
			default:
				call.lostIncarnations[call.lastIncarnation] = true
			}
		case <-ctx.Done():
			return message{}, stopped(ctx)
		}
	}
}

func (n *Node) route(call *outgoingCall) *Error {
	candidates := n.expected
	if i := indexOf(n.nodes, n.bindings[call.Name]); i >= 0 {
		candidates = n.nodes[i : i+1]
	}
	for _, node := range candidates {
		for _, offer := range node.Provides {
			if offer.Name == call.Name && node.Failure == "" && toolName.MatchString(call.Name) {
				call.To, call.stream, call.offer = node.ID, node.Stream, offer
				return n.checkAllowed(call)
			}
		}
	}
	return failure("unknown_tool", "There is no tool named %q.", call.Name)
}

func (n *Node) checkAllowed(call *outgoingCall) *Error {
	if call.mayRerun && call.offer.Effect == Outward && call.stream == "" {
		const why = "neither process could remember the call through a death. Make this tool outward"
		return failure("bad_usage", "It may not call %s: %s.", call.Name, why)
	}
	needed := call.offer.Approval
	for _, subject := range []string{call.Name, "effect:" + string(call.offer.Effect)} {
		for _, rule := range n.approval {
			if rule[0] == subject {
				needed = rule[1] == true
			}
		}
	}
	if needed && !call.Approved {
		return failure("approval_required", "%s needs approval, and did not run.", call.Name)
	}
	return nil
}

// prepare readies one attempt, and returns false if the provider is away.
func (n *Node) prepare(call *outgoingCall) (bool, *Error) {
	// A call that has reached nobody goes to whichever node now provides its name.
	if !call.reached {
		call.Incarnation = ""
		if err := n.route(call); err != nil {
			return false, err
		}
	}
	i := indexOf(n.nodes, call.To)
	if i < 0 {
		if i := indexOf(n.expected, call.To); i >= 0 && n.expected[i].Failure == "" {
			if n.expected[i].OnDemand {
				n.wake(call.To)
			}
			return false, nil
		}
		return false, failure("provider_failed", "The provider of %s has left.", call.Name)
	}
	// A provider remembers a call in its stream or, if it has none, for as long as it lives.
	if node, pinned := n.nodes[i], ""; call.offer.Effect != Read && call.offer.Effect != Idempotent {
		if node.Stream == "" {
			pinned = node.Incarnation
		}
		if node.Stream != call.stream || (call.reached && pinned != call.Incarnation) {
			return false, failure("provider_failed", "The process running %s died in the call.", call.Name)
		}
		call.Incarnation = pinned
	}
	if call.lastIncarnation = n.nodes[i].Incarnation; !call.lostIncarnations[call.lastIncarnation] && len(call.lostIncarnations) >= maxDeaths {
		return false, failure("provider_failed", "The process running %s died %d times.", call.Name, maxDeaths)
	}
	origin, seq := originOf(call.ID)
	if n.holders[origin] == nil {
		n.holders[origin] = map[string]int64{}
	}
	if seq > n.holders[origin][call.To] {
		n.holders[origin][call.To] = seq
	}
	call.reply = make(chan message, 1)
	n.attempts[call.ID] = call
	return true, nil
}

func (n *Node) wake(node string) {
	args, _ := json.Marshal(map[string]string{"node": node})
	go send(n.conn, message{
		Type: "call", From: n.self.ID, To: "supervisor", ID: uniqueID() + ":1", Name: "logos:wake", Args: args,
	})
}

func (n *Node) settle(m message) {
	n.mu.Lock()
	call := n.attempts[m.ID]
	answers := call != nil && call.To == m.From
	if answers && m.Type == "reply" {
		delete(n.attempts, m.ID)
		call.reply <- m
	}
	n.mu.Unlock()
	if answers && m.Type == "progress" && call.onProgress != nil {
		n.callbacks.add(callback{run: func() { call.onProgress(m.Data) }})
	}
}

func (n *Node) failAttempts() {
	for id, call := range n.attempts {
		delete(n.attempts, id)
		call.reply <- message{Error: &Error{Code: "link_lost"}}
	}
}

// finish releases this node's own calls, up to the oldest that is still open.
func (n *Node) finish(seq int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.finished[seq] = true
	for n.finished[n.released+1] {
		n.released++
		delete(n.finished, n.released)
	}
	if seq <= n.released {
		n.release(n.self.Incarnation, n.released)
	}
}

func (n *Node) release(origin string, upTo int64) {
	for to, last := range n.holders[origin] {
		go send(n.conn, message{Type: "release", From: n.self.ID, To: to, Caller: origin, UpTo: upTo})
		if last <= upTo {
			delete(n.holders[origin], to)
		}
	}
	if len(n.holders[origin]) == 0 {
		delete(n.holders, origin)
	}
}
