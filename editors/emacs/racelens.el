;;; racelens.el --- Data races in C as you type  -*- lexical-binding: t -*-

;; Load this file from your init file, and put `racelens' on your PATH.

;; With lsp-mode it runs beside clangd.
(with-eval-after-load 'lsp-mode
  (lsp-register-client
   (make-lsp-client :new-connection (lsp-stdio-connection '("racelens" "lsp"))
                    :activation-fn (lsp-activate-on "c")
                    :add-on? t
                    :server-id 'racelens)))

;; Eglot runs one server for a buffer, so there it takes clangd's place.
(with-eval-after-load 'eglot
  (add-to-list 'eglot-server-programs '((c-mode c-ts-mode) . ("racelens" "lsp"))))

(provide 'racelens)
