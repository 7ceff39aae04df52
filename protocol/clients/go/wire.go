package logos

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
)

const (
	maxFrameBytes = 64 << 20
	maxValueBytes = 16 << 20
	maxValueDepth = 100
	maxValueItems = 2_000_000
)

// Error says why something failed. Branch on its Code.
type Error struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

func failure(code, format string, args ...any) *Error {
	return &Error{code, fmt.Sprintf("%.8000s", fmt.Sprintf(format, args...))}
}

func outcomeUnknown(why error) *Error {
	const advice = "The call may or may not have taken effect. Check before you try it again."
	return failure("outcome_unknown", "%v %s", why, advice)
}

type capability struct {
	Name        string          `json:"name"`
	Effect      Effect          `json:"effect"`
	Description string          `json:"description,omitempty"`
	Input       json.RawMessage `json:"input,omitempty"`
	TimeoutMs   int64           `json:"timeoutMs,omitempty"`
	Approval    bool            `json:"approval,omitempty"`
}

// row is one row of the routing table, or one of the nodes that the supervisor expects.
type row struct {
	ID          string       `json:"id"`
	Role        string       `json:"role"`
	Incarnation string       `json:"incarnation"`
	Epoch       int64        `json:"epoch"`
	PID         int          `json:"pid,omitempty"`
	Provides    []capability `json:"provides"`
	Stream      string       `json:"stream,omitempty"`
	Expects     []row        `json:"expects,omitempty"`
	Failure     string       `json:"failure,omitempty"`
	OnDemand    bool         `json:"onDemand,omitempty"`
	Reserved    bool         `json:"reserved,omitempty"`
	Approval    [][2]any     `json:"approval,omitempty"`
}

// message has the fields of every type of message.
type message struct {
	Type        string          `json:"type"`
	Version     int             `json:"version,omitempty"`
	Token       string          `json:"token,omitempty"`
	From        string          `json:"from,omitempty"`
	To          string          `json:"to,omitempty"`
	ID          string          `json:"id,omitempty"`
	Name        string          `json:"name,omitempty"`
	Args        json.RawMessage `json:"args,omitempty"`
	Session     string          `json:"session,omitempty"`
	TimeoutMs   int64           `json:"timeoutMs,omitempty"`
	Incarnation string          `json:"incarnation,omitempty"`
	Approved    bool            `json:"approved,omitempty"`
	Result      json.RawMessage `json:"result,omitempty"`
	Error       *Error          `json:"error,omitempty"`
	Caller      string          `json:"caller,omitempty"`
	UpTo        int64           `json:"upTo,omitempty"`
	Topic       string          `json:"topic,omitempty"`
	Topics      []string        `json:"topics,omitempty"`
	Data        json.RawMessage `json:"data,omitempty"`
	Count       int             `json:"count,omitempty"`
	Node        *row            `json:"node,omitempty"`
	Nodes       []row           `json:"nodes,omitempty"`
	Bound       []string        `json:"bound,omitempty"`
	Bindings    [][2]string     `json:"bindings,omitempty"`
}

func originOf(callID string) (caller string, seq int64) {
	caller, rest, _ := strings.Cut(callID, ":")
	number, _, _ := strings.Cut(rest, "/")
	seq, _ = strconv.ParseInt(number, 10, 64)
	return caller, seq
}

// encode returns one line of JSON, with its newline.
func encode(value any) ([]byte, error) {
	var line bytes.Buffer
	encoder := json.NewEncoder(&line)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return line.Bytes(), err
}

// wouldRound reports whether a 64-bit float would change the integer at the start of text, and
// returns the number's length.
func wouldRound(text []byte) (bool, int) {
	digits := len(text) - len(bytes.TrimLeft(text, "0123456789"))
	length := len(text) - len(bytes.TrimLeft(text, "0123456789.eE+-"))
	if digits < 16 || digits < length {
		return false, length
	}
	number, _ := strconv.ParseFloat(string(text[:digits]), 64)
	return strconv.FormatFloat(number, 'f', -1, 64) != string(text[:digits]), length
}

// portable encodes a value, or fails if the router would skip the message that held it.
func portable(value any, what string) (json.RawMessage, *Error) {
	text, err := encode(value)
	if err != nil {
		return nil, failure("not_json", "%s is not JSON: %v.", what, err)
	}
	if bytes.Contains(text, []byte(`"__proto__":`)) {
		return nil, failure("not_json", `%s is not JSON: it has the key "__proto__".`, what)
	}
	depth, deepest, items, inString := 0, 0, 1, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\':
			i++
		case c == '"':
			inString = !inString
		case inString:
		case c >= '0' && c <= '9':
			inexact, length := wouldRound(text[i:])
			if inexact {
				const why = "it has an integer over 2^53, which would be rounded (send a string)"
				return nil, failure("not_json", "%s is not JSON: %s.", what, why)
			}
			i += length - 1
		case c == '[' || c == '{':
			items++
			if depth++; depth > deepest {
				deepest = depth
			}
		case c == ']' || c == '}':
			depth--
		case c == ',':
			items++
		}
	}
	if len(text) > maxValueBytes || deepest > maxValueDepth || items > maxValueItems {
		const over = "%s is over the limit of 16 MiB, %d levels or %d values."
		return nil, failure("too_large", over, what, maxValueDepth, maxValueItems)
	}
	return text, nil
}
