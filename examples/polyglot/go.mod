module checksum

go 1.19

require logos-harness/logos v0.0.0

replace logos-harness/logos => ../../protocol/clients/go
