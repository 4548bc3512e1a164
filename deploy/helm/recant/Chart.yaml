apiVersion: v2
name: recant
description: OCSP and CRL service for any certificate authority
type: application
version: 0.1.0
appVersion: "0.1.0"
