package logos

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"strings"
	"sync/atomic"
	"time"
)

const maxRemembered = 65_536

// provider answers calls so that no id runs twice in this process. Its node's lock guards it.
type provider struct {
	handlers       map[string]handler
	effects        map[string]Effect
	runs           map[string]*run
	working        map[*run]bool // A caller that has given up releases a run before its end.
	watermarks     map[string]int64
	pendingReplies int
	lastEnd        time.Time
	draining       bool
	left           bool
}

func newProvider() provider {
	return provider{
		handlers:   map[string]handler{},
		effects:    map[string]Effect{},
		runs:       map[string]*run{},
		working:    map[*run]bool{},
		watermarks: map[string]int64{},
		lastEnd:    time.Now(),
	}
}

// run is one execution of a call, which every repeat of its id joins.
type run struct {
	key, session string
	effect       Effect
	approved     bool
	callsMade    map[string]int
	report       atomic.Value
	cancel       context.CancelFunc
	deadline     *time.Timer
	stopped      *Error
	done         chan struct{}
	result       json.RawMessage
	err          *Error
}

type runKey struct{}

func runOf(ctx context.Context) *run {
	run, _ := ctx.Value(runKey{}).(*run)
	return run
}

func (n *Node) answer(call message, conn net.Conn) {
	reply := message{Type: "reply", From: call.To, To: call.From, ID: call.ID}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.left {
		return
	}
	r, work := n.runs[call.ID], func() {}
	if r == nil {
		r, work = n.start(call)
	}
	// The newest caller's deadline applies, because an older caller may be dead.
	if r.deadline != nil {
		r.deadline.Stop()
	}
	var deadline *time.Timer
	if call.TimeoutMs > 0 {
		late := failure("timeout", "The call to %s ran out of time.", call.Name)
		deadline = time.AfterFunc(time.Duration(call.TimeoutMs)*time.Millisecond, func() { n.stop(r, late) })
		r.deadline = deadline
	}
	r.report.Store(func(data json.RawMessage) {
		send(conn, message{Type: "progress", From: call.To, To: call.From, ID: call.ID, Data: data})
	})
	n.pendingReplies++
	go func() {
		work()
		<-r.done
		if deadline != nil {
			deadline.Stop()
		}
		reply.Result, reply.Error = r.result, r.err
		send(conn, reply)
		n.mu.Lock()
		n.pendingReplies--
		if toolName.MatchString(call.Name) {
			n.lastEnd = time.Now()
		}
		drained := n.draining && n.pendingReplies == 0
		n.mu.Unlock()
		if drained {
			n.change(func() {})
		}
	}()
}

// idleMs is nil while a call is running. A goroutine that outlasts its call cannot be ended from
// here, so that is an error for the supervisor to judge.
func (n *Node) idleMs() (idle json.RawMessage, overdue *Error) {
	idle, _ = json.Marshal(time.Since(n.lastEnd).Milliseconds())
	for r := range n.working {
		if r.stopped != nil {
			return nil, failure("timeout", "A call is still running after its end.")
		}
		idle = json.RawMessage("null")
	}
	return idle, nil
}

// start returns a new run, and the work that ends it.
func (n *Node) start(call message) (*run, func()) {
	ctx, cancel := context.WithCancel(context.Background())
	r := &run{key: call.ID, session: call.Session, effect: n.effects[call.Name], cancel: cancel}
	r.approved, r.callsMade, r.done = call.Approved, map[string]int{}, make(chan struct{})
	origin, seq := originOf(call.ID)
	mark, marked := n.watermarks[origin]
	var awaited []*run
	switch {
	case call.Name == "logos:settle":
		r.result = json.RawMessage("null")
		for _, other := range n.runs {
			if other.stopped == nil {
				awaited = append(awaited, other)
			}
		}
	case call.Name == "logos:idle":
		r.result, r.err = n.idleMs()
	case n.handlers[call.Name] == nil:
		r.err = failure("unknown_tool", "%q has no tool %s.", call.To, call.Name)
	case marked && seq <= mark:
		r.err = outcomeUnknown(failure("", "This call to %s was made before. Its result is not kept.", call.Name))
	case n.draining && !n.isNestedInOwnRun(call.ID):
		r.err = failure("stopping", "%q is stopping.", call.To)
	default:
		n.makeRoom()
		n.runs[call.ID], n.working[r] = r, true
	}
	return r, func() {
		defer close(r.done)
		defer cancel()
		for _, other := range awaited {
			<-other.done
		}
		if r.err == nil && r.result == nil {
			r.result, r.err = n.perform(context.WithValue(ctx, runKey{}, r), call)
		}
	}
}

func (n *Node) perform(ctx context.Context, call message) (result json.RawMessage, problem *Error) {
	defer func() {
		if thrown := recover(); thrown != nil {
			problem = failure("tool_failed", "%s failed: %v", call.Name, thrown)
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.working, runOf(ctx))
		harmless := runOf(ctx).effect == Read
		if harmless {
			delete(n.runs, call.ID)
		}
		if why := runOf(ctx).stopped; why != nil && problem != nil && problem.Code == "tool_failed" {
			if problem = why; !harmless {
				problem = outcomeUnknown(why)
			}
		}
	}()
	work, err := n.handlers[call.Name](call.Args)
	if err != nil {
		return nil, failure("invalid_arguments", "Wrong arguments for %s: %v", call.Name, err)
	}
	value, err := work(ctx)
	if errors.As(err, &problem) && problem.Code == "outcome_unknown" {
		return nil, problem
	} else if err != nil {
		return nil, failure("tool_failed", "%s failed: %v", call.Name, err)
	}
	if result, problem = portable(value, "The result of "+call.Name); problem != nil {
		problem.Message += " The tool did run."
	}
	return result, problem
}

func (n *Node) stopRun(id string, why *Error) {
	n.mu.Lock()
	r := n.runs[id]
	n.mu.Unlock()
	if r != nil {
		n.stop(r, why)
	}
}

func (n *Node) stop(r *run, why *Error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if r.stopped == nil {
		r.stopped = why
	}
	r.cancel()
}

// makeRoom forgets an arbitrary call once too many are waiting for a release.
func (n *Node) makeRoom() {
	for id := range n.runs {
		if len(n.runs) >= maxRemembered {
			n.forget(originOf(id))
		}
		return
	}
}

func (n *Node) forget(origin string, upTo int64) {
	for id := range n.runs {
		if caller, seq := originOf(id); caller == origin && seq <= upTo {
			delete(n.runs, id)
		}
	}
	for other := range n.watermarks {
		if len(n.watermarks) >= maxRemembered && other != origin {
			delete(n.watermarks, other)
		}
		break
	}
	if upTo > n.watermarks[origin] {
		n.watermarks[origin] = upTo
	}
	n.release(origin, upTo)
}

// isNestedInOwnRun reports whether a call descends from one that this node has accepted, and which
// may be waiting for it.
func (n *Node) isNestedInOwnRun(id string) bool {
	cut := strings.LastIndex(id, "/")
	return cut > 0 && (n.runs[id[:cut]] != nil || n.isNestedInOwnRun(id[:cut]))
}

// drain waits for the running calls, and then notifies the router that the calls still on their way
// here will never be started.
func (n *Node) drain() {
	n.change(func() { n.draining = true })
	_ = n.until(context.Background(), func() (bool, *Error) {
		n.left = n.pendingReplies == 0
		return n.left, nil
	})
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	conn := n.connection()
	go send(conn, message{Type: "goodbye"})
	_ = n.until(ctx, func() (bool, *Error) { return n.conn == nil || n.conn != conn, nil })
}
