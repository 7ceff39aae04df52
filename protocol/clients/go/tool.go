package logos

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"time"
)

// Effect decides what happens to a call if this process dies during it.
type Effect string

const (
	// Read changes nothing, and runs again.
	Read Effect = "read"
	// Idempotent is harmless to repeat, and runs again with the same Key.
	Idempotent Effect = "idempotent"
	// Outward cannot be taken back, and never runs again. It is the default.
	Outward Effect = "outward"
)

var toolName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// Tool describes a tool to the model and to its callers.
type Tool struct {
	Name        string
	Description string
	Effect      Effect
	// Input is JSON Schema. Its "required" is checked, and the rest by decoding the arguments.
	Input string
	// Timeout limits each call. The default, zero, uses the config's limit.
	Timeout time.Duration
}

// handler decodes a call's arguments, and returns the function that runs it.
type handler func(args json.RawMessage) (func(context.Context) (any, error), error)

// Provide offers a tool. Call it before Run or Connect. The context that run gets ends when the
// call is cancelled or out of time. Provide panics if the tool's description is not valid.
func Provide[Args, Result any](n *Node, tool Tool, run func(context.Context, Args) (Result, error)) {
	if tool.Effect == "" {
		tool.Effect = Outward
	}
	if tool.Input == "" {
		tool.Input = `{"type": "object", "properties": {}}`
	}
	var schema struct {
		Type       string
		Required   []string
		Properties map[string]struct{ Type any }
	}
	if json.Unmarshal([]byte(tool.Input), &schema) != nil || schema.Type != "object" {
		panic(fmt.Sprintf(`logos: the Input of %q must be JSON Schema with "type": "object"`, tool.Name))
	}
	known := tool.Effect == Read || tool.Effect == Idempotent || tool.Effect == Outward
	if !known || !toolName.MatchString(tool.Name) || tool.Timeout.Milliseconds() > maxTimeoutMs {
		panic(fmt.Sprintf("logos: the Name, Effect or Timeout of %q is not valid", tool.Name))
	}
	offer := capability{Name: tool.Name, Effect: tool.Effect, Description: tool.Description}
	offer.Input, offer.TimeoutMs = []byte(tool.Input), tool.Timeout.Milliseconds()
	n.self.Role, n.self.Provides = "tool", append(n.self.Provides, offer)
	n.effects[tool.Name] = tool.Effect
	n.handlers[tool.Name] = func(text json.RawMessage) (func(context.Context) (any, error), error) {
		var fields map[string]json.RawMessage
		if json.Unmarshal(text, &fields) != nil || fields == nil {
			return nil, fmt.Errorf("expected an object")
		}
		for _, name := range schema.Required {
			// Decoding would silently turn null into a zero value.
			kind, typed := schema.Properties[name].Type.(string)
			if fields[name] == nil || (typed && kind != "null" && string(fields[name]) == "null") {
				return nil, fmt.Errorf("%s: it is missing", name)
			}
		}
		var args Args
		err := json.Unmarshal(text, &args)
		return func(ctx context.Context) (any, error) { return run(ctx, args) }, err
	}
}

// Key is the same on every run of one call. Hand it to systems that drop repeats.
func Key(ctx context.Context) string {
	if run := runOf(ctx); run != nil {
		return run.key
	}
	return ""
}

// Session is the id of the session that made the call, if one did.
func Session(ctx context.Context) string {
	if run := runOf(ctx); run != nil {
		return run.session
	}
	return ""
}

// Progress reports to the caller how the call is going. Reports may be lost.
func Progress(ctx context.Context, data any) error {
	text, err := portable(data, "Progress")
	if err != nil {
		return err
	}
	if run := runOf(ctx); run != nil {
		run.report.Load().(func(json.RawMessage))(text)
	}
	return nil
}
