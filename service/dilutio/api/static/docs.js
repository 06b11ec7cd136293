// Starts Swagger UI, which would otherwise send the document to a validator on the internet.

SwaggerUIBundle({ url: "openapi.json", dom_id: "#swagger-ui", deepLinking: true, validatorUrl: null });
