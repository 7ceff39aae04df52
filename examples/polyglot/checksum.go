package main

import (
	"context"
	"fmt"
	"hash/crc32"
	"log"

	"logos-harness/logos"
)

type args struct {
	Text string `json:"text"`
}

func checksum(_ context.Context, args args) (string, error) {
	return fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(args.Text))), nil
}

func main() {
	node := logos.New()
	logos.Provide(node, logos.Tool{
		Name:        "checksum",
		Description: "Give the CRC-32 of a text",
		Effect:      logos.Read,
		Input:       `{"type": "object", "properties": {"text": {"type": "string"}}, "required": ["text"]}`,
	}, checksum)
	if err := node.Run(); err != nil {
		log.Fatal(err)
	}
}
