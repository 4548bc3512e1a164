// Asks a certificate's own responder about it, and verifies the answer under ca.pem.
package main

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"os"

	"golang.org/x/crypto/ocsp"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func read(path string) *x509.Certificate {
	block, _ := pem.Decode(must(os.ReadFile(path)))
	return must(x509.ParseCertificate(block.Bytes))
}

func main() {
	leaf, ca := read(os.Args[1]), read("ca.pem")
	request := bytes.NewReader(must(ocsp.CreateRequest(leaf, ca, nil)))
	reply := must(http.Post(leaf.OCSPServer[0], "application/ocsp-request", request))
	answer := must(ocsp.ParseResponseForCert(must(io.ReadAll(reply.Body)), leaf, ca))
	fmt.Println([]string{"good", "revoked", "unknown"}[answer.Status])
}
