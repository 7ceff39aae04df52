module logos-harness/logos

go 1.19
