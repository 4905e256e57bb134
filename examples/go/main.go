package main

import (
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strings"
)

func main() {
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), http.HandlerFunc(serve)))
}

func serve(w http.ResponseWriter, r *http.Request) {
	secret := []byte(os.Getenv("REQUEUE_SECRET"))
	if subtle.ConstantTimeCompare([]byte(r.Header.Get("Requeue-Secret")), secret) != 1 {
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	payload, err := io.ReadAll(r.Body)
	switch {
	case err != nil:
		fail(w, "retry", "incomplete", err.Error())
	case r.Method == http.MethodGet && r.URL.Path == "/":
		w.Header().Set("Requeue-Functions", "ProcessQueue")
	case r.Method == http.MethodPost && strings.EqualFold(r.URL.Path, "/ProcessQueue"):
		charge(w, payload, r.Header.Get("Idempotency-Key"))
	default:
		w.WriteHeader(http.StatusNotFound)
	}
}

func charge(w http.ResponseWriter, payload []byte, id string) {
	var order struct{ Cents int }
	if err := json.Unmarshal(payload, &order); err != nil {
		fail(w, "park", "invalid_json", err.Error())
	} else if order.Cents <= 0 {
		fail(w, "park", "bad_amount", "the amount is not positive")
	} else {
		fmt.Println("charging", order.Cents, "with the idempotency key", id)
		w.WriteHeader(http.StatusNoContent)
	}
}

func fail(w http.ResponseWriter, outcome, kind, message string) {
	w.Header().Set("Requeue-Outcome", outcome)
	w.Header().Set("Requeue-Kind", kind)
	http.Error(w, message, http.StatusInternalServerError)
}
